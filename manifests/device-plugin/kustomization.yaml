# Adds the device plugin to an install without Helm: kubectl apply --server-side -k manifests/device-plugin
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - daemonset.yaml

# To use your own image, add newName and newTag.
images:
  - name: lofleet

# It offers nothing until you choose ports. Its log lists those that there are.
patches:
  - target: {kind: DaemonSet}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/env/-
        # Selectors, with `;` between them.
        value: {name: LOFLEET_DEVICE_PLUGIN_PORT, value: "path=/dev/serial/by-id/YOUR-RADIO"}
