apiVersion: v1
kind: Namespace
metadata:
  name: lofleet-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
