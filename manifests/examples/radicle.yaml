# A Radicle seed. Members join it with `lofleet radicle bridge --backbone` and status.backboneAddress.
apiVersion: lofleet.io/v1alpha1
kind: Gateway
metadata:
  name: forge
spec:
  backbone: {listener: {}}
  radicle:
    # What `rad .` prints in a checkout.
    seed: ["rad:z3gqcJUoA1n9HaHKufZs5FCSGazv5"]
  volume: {size: 10Gi}
