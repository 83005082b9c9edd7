# A broker that keeps its data in a bucket, behind a proxy that serves makers.example.org.
# Make the bucket first, and the Secret:
#   kubectl create secret generic s3 \
#     --from-literal AWS_ACCESS_KEY_ID=... --from-literal AWS_SECRET_ACCESS_KEY=...
apiVersion: lofleet.io/v1alpha1
kind: Community
metadata:
  name: makers
spec:
  publicUrls: ["wss://makers.example.org"]
  storage:
    volume: {size: 5Gi}
    s3:
      bucket: makers
      endpoint: http://minio:9000
      credentialsFrom: {name: s3}
