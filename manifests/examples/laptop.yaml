# On kind or minikube. Run `kubectl port-forward service/makers 3012`, and invitations work from
# the same machine. Deleting this Community deletes its data.
apiVersion: lofleet.io/v1alpha1
kind: Community
metadata:
  name: makers
spec:
  publicUrls: ["ws://localhost:3012"]
  storage:
    volume: {size: 2Gi}
  deletionPolicy: Delete
