# From the top of the checkout: docker build -f deploy/Dockerfile -t streamvol .
FROM python:3.15-slim-trixie AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY streamvol streamvol
RUN python -m venv /opt/streamvol \
    && /opt/streamvol/bin/pip install --no-cache-dir --constraint constraints.txt '.[nats]'

FROM python:3.15-slim-trixie
RUN groupadd --gid 10001 streamvol \
    && useradd --no-log-init --uid 10001 --gid 10001 --home-dir /var/lib/streamvol streamvol \
    && install -d -o streamvol -g streamvol /var/lib/streamvol /var/cache/streamvol
COPY --from=build /opt/streamvol /opt/streamvol
ENV PATH=/opt/streamvol/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/streamvol
# With a heap for each thread, glibc holds ever more freed memory while books run.
ENV MALLOC_ARENA_MAX=1
USER 10001:10001
WORKDIR /var/lib/streamvol

# Kernels are compiled for the builder's processor. On another kind the first start compiles again.
RUN streamvol compile

# numba reads only a cache that it can write, so under a read-only root it must be a volume.
VOLUME ["/var/lib/streamvol", "/var/cache/streamvol"]
EXPOSE 8750

# Not /readyz, which also fails while the feed is away, and no restart mends that.
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8750); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]

ENTRYPOINT ["streamvol"]
CMD ["demo", "--listen", "0.0.0.0:8750"]
