# Installs the operator without Helm: kubectl apply --server-side -k manifests
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - crds.yaml
  - operator.yaml

# One image runs the operator and every broker, and another the gateways. To use your own, add newName
# and newTag.
images:
  - name: lofleet
  - name: lofleet-gateway
configurations:
  - broker-image.yaml
