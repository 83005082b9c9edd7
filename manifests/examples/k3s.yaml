# One machine with k3s, its Traefik, and cert-manager with a ClusterIssuer named letsencrypt.
#   kubectl create secret generic backups \
#       --from-literal AWS_ACCESS_KEY_ID=... --from-literal AWS_SECRET_ACCESS_KEY=...
apiVersion: lofleet.io/v1alpha1
kind: Community
metadata:
  name: makers
spec:
  ingress:
    host: makers.example.org
    className: traefik
    certificateFrom: {name: makers-tls}
    annotations:
      cert-manager.io/cluster-issuer: letsencrypt
  peers:
    service: {type: LoadBalancer}
    addresses: [makers.example.org]
    allow: [public]
  storage:
    volume: {size: 100Gi}
  backup:
    s3:
      bucket: makers-backups
      endpoint: https://s3.example.org
      credentialsFrom: {name: backups}
