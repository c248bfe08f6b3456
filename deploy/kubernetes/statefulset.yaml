# Daemons that share the partitions of a NATS server, which must answer at nats:4222 and have the
# mapping in deploy/nats/nats-server.conf. Needs Kubernetes 1.28, for the pod-index label.
# docs/guides/scaling.md says how to change their number.
apiVersion: v1
kind: Service
metadata:
  name: streamvol
spec:
  clusterIP: None  # Each pod has other series, so there is nothing to balance.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: streamvol
  ports:
    - name: http
      port: 8750
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamvol
spec:
  serviceName: streamvol
  replicas: 2  # Keep DAEMONS the same.
  podManagementPolicy: Parallel
  # A rolling update would wait for ever on a pod whose new partitions an old pod still holds.
  updateStrategy:
    type: OnDelete
  selector:
    matchLabels:
      app.kubernetes.io/name: streamvol
  template:
    metadata:
      labels:
        app.kubernetes.io/name: streamvol
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8750"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: streams
          image: &image streamvol:latest  # Build deploy/Dockerfile, and name your own copy here.
          imagePullPolicy: IfNotPresent
          command: [streamvol, streams, "$(NATS_URL)"]
          env: &env
            - name: NATS_URL
              value: nats://nats:4222
            - name: DAEMONS
              value: "2"
            - name: ORDINAL
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            # The daemon answers only to names that it knows: the Service's, and this pod's in it.
            - name: STREAMVOL_ALLOWED_HOSTS
              value: >-
                streamvol
                streamvol.$(NAMESPACE)
                streamvol.$(NAMESPACE).svc
                streamvol.$(NAMESPACE).svc.cluster.local
                streamvol-$(ORDINAL).streamvol
                streamvol-$(ORDINAL).streamvol.$(NAMESPACE)
                streamvol-$(ORDINAL).streamvol.$(NAMESPACE).svc
                streamvol-$(ORDINAL).streamvol.$(NAMESPACE).svc.cluster.local
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
      containers:
        - name: streamvol
          image: *image
          imagePullPolicy: IfNotPresent
          command:
            - streamvol
            - run
            - --source=$(NATS_URL)/$(ORDINAL)/$(DAEMONS)
            - --sink=$(NATS_URL)
            - --state=/var/lib/streamvol/state
            - --listen=0.0.0.0:8750
            - --threads=2
            - --log-format=json
          env: *env
          ports:
            - name: http
              containerPort: 8750
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: *confined
          volumeMounts:
            - {name: state, mountPath: /var/lib/streamvol}
            # numba uses only a cache that it can write. On the disk, it outlasts a restart.
            - {name: state, mountPath: /var/cache/streamvol, subPath: kernels}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
