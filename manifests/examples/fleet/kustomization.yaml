# Three brokers on CloudNativePG and S3, behind a Gateway API gateway, sharing one repository with
# another community. First make the Secrets `s3` and `backups`, each with AWS_ACCESS_KEY_ID and
# AWS_SECRET_ACCESS_KEY, and:
#   kubectl create secret generic notes-overlay --from-literal token="$(lofleet repo token notes)"
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - database.yaml
  - community.yaml
