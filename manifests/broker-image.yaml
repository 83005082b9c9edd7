# Lets `images` in a kustomization also rewrite the variable that names the brokers' image.
images:
  - kind: Deployment
    path: spec/template/spec/containers[]/env[]/value
