# shellcheck shell=bash
# The resource definitions, every example as the API server stored it, and what the operator keeps of a
# Community: its Secret, its record and its volume's claim. What is on the volume is another fixture.

ours=communities,overlays,gateways

install_chart() {
  helm upgrade --install lofleet ~/charts/lofleet --namespace lofleet-system --wait --take-ownership
}

# Without what only the API server may set.
save() {
  kubectl get -o json "$@" | jq '{apiVersion: "v1", kind: "List", items: [(.items // [.])[] |
    del(.status, .spec.volumeName) | .metadata |= {name, labels}]}'
}

uninstall() {
  kubectl delete namespace kept newer --ignore-not-found
  kubectl delete "$ours" --all
  helm uninstall lofleet --namespace lofleet-system --wait
  kubectl delete -f "${repository:?}/crds"
}

make_cluster() {
  local example
  touch real-clock
  cp -r "$repository/crds" .
  install_chart
  for example in ~/manifests/examples/{*.yaml,fleet/community.yaml}; do
    kubectl create --dry-run=server -o json -f "$example"
  done | jq -s '{apiVersion: "v1", kind: "List", items: [.[] | (.items // [.])[] |
    select(.apiVersion | startswith("lofleet.io/"))] | to_entries |
    map(.value + {metadata: {name: "example-\(.key)"}})}' >examples.json

  kubectl create namespace kept
  kubectl apply -n kept -f ~/manifests/examples/minimal.yaml
  kubectl wait -n kept community/makers --for condition=Ready --timeout 5m
  kubectl get -n kept community/makers -o json | jq '.status | {brokerKey, storage}' >status.json
  save -n kept community,secret,pvc >kept.json
  save -n kept configmap/makers-storage >record.json
  uninstall
}

specs() { jq '[.items[] | {name: .metadata.name, spec}] | sort_by(.name)' "$1"; }

stored_specs() { specs <(kubectl get -o json "$ours"); }

status_in() { kubectl get -n "$1" community/makers -o jsonpath='{.status}'; }

read_cluster() {
  kubectl create -f crds
  kubectl wait crd --all --for condition=Established
  kubectl create -f examples.json
  kubectl create namespace kept
  kubectl create -n kept -f record.json -f kept.json
  kubectl create namespace newer
  jq '.items[0].data.record |= (fromjson | .version = 99 | tojson)' record.json |
    kubectl create -n newer -f - -f kept.json

  install_chart
  specs examples.json >specs.json
  jq -e 'length >= 10' specs.json
  same specs.json stored_specs
  # They are valid as new resources too.
  jq '.items[].metadata.name += "-again"' examples.json | kubectl create --dry-run=server -f -
  eventually same status.json status_in kept
  eventually prints "newer version" status_in newer
  prints '"version":99' kubectl get -n newer configmap/makers-storage -o jsonpath='{.data.record}'
  uninstall
}
