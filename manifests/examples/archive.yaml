# An instance of an archive, and a Kubo for it. Put your own admin's DID in the Gateway.
apiVersion: lofleet.io/v1alpha1
kind: Gateway
metadata:
  name: library
spec:
  archive:
    admin: did:plc:aaaaaaaaaaaaaaaaaaaaaaaa
    kubo: http://kubo:5001
    quota: 10Gi
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kubo
spec:
  serviceName: kubo
  selector: {matchLabels: {app: kubo}}
  template:
    metadata: {labels: {app: kubo}}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: kubo
          image: ipfs/kubo:v0.40.1
          # It joins the public IPFS network. Without --enable-gc, what is unpinned stays on the volume.
          command: [ipfs, daemon, --init, --init-profile=server, --migrate, --enable-gc, --api=/ip4/0.0.0.0/tcp/5001]
          env:
            - {name: IPFS_PATH, value: /data/ipfs/node}
            - {name: IPFS_TELEMETRY, value: "off"}
          readinessProbe: {tcpSocket: {port: 5001}, periodSeconds: 2}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: data, mountPath: /data/ipfs}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        # The quota, and room for what waits to be collected.
        resources: {requests: {storage: 15Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: kubo
spec:
  selector: {app: kubo}
  ports: [{name: rpc, port: 5001}]
---
# Kubo's RPC has no password, so only the gateway may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kubo
spec:
  podSelector: {matchLabels: {app: kubo}}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 4001}, {port: 4001, protocol: UDP}]
    - ports: [{port: 5001}]
      from: [{podSelector: {matchLabels: {lofleet.io/gateway: library}}}]
