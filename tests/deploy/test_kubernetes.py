import re

import pytest
import yaml
from multidict import CIMultiDict

from streamvol.service.settings.tables import HttpSettings
from streamvol.service.web.access import Access

FIELDS = {"metadata.namespace": "risk", "metadata.labels['apps.kubernetes.io/pod-index']": "1"}


@pytest.mark.parametrize("domain", ["", ".risk", ".risk.svc", ".risk.svc.cluster.local"])
def test_a_pod_answers_to_the_services_names_and_no_others(deploy, monkeypatch, domain):
    service, pods = yaml.safe_load_all((deploy / "kubernetes" / "statefulset.yaml").read_text())
    given = {}
    for variable in pods["spec"]["template"]["spec"]["containers"][0]["env"]:
        text = variable.get("value") or FIELDS[variable["valueFrom"]["fieldRef"]["fieldPath"]]
        given[variable["name"]] = re.sub(r"\$\((\w+)\)", lambda found: given[found[1]], text)
        monkeypatch.setenv(variable["name"], given[variable["name"]])
    access, name = Access(HttpSettings(), None, "0.0.0.0"), service["metadata"]["name"]

    def refusal(host):
        return access.refuse_stranger(CIMultiDict(Host=f"{host}:8750"))

    assert refusal(f"{name}{domain}") is None
    assert refusal(f"{pods['metadata']['name']}-1.{name}{domain}") is None
    assert refusal(f"{name}{domain}.example")
