# A broker with a 10Gi volume of the default storage class. Members join by invitation.
apiVersion: lofleet.io/v1alpha1
kind: Community
metadata:
  name: makers
spec: {}
