# Lets `images` in a kustomization also rewrite the variables that name the images of brokers and gateways.
images:
  - kind: Deployment
    path: spec/template/spec/containers[]/env[]/value
