# A Community that shares a repository with another over LoRa. The other side applies the mirror image.
# It needs the device plugin, and the Secret that `lofleet repo manifest notes` prints.
apiVersion: lofleet.io/v1alpha1
kind: Gateway
metadata:
  name: roof
spec:
  radio: {region: EU868, frequencyHz: 869525000, bandwidthHz: 125000, spreadingFactor: 8, txPowerDbm: 14}
  peers:
    # The other Gateway's status.address.
    - {name: valley, address: "00112233445566778899aabbccddeeff"}
---
apiVersion: lofleet.io/v1alpha1
kind: Overlay
metadata:
  name: notes
spec:
  secretFrom: {name: notes-overlay}
  peers:
    # The other Community's status.brokerKey.
    - key: "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff"
      via: {gateway: roof, peer: valley}
