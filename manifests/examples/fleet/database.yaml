apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: pg
spec:
  instances: 3
  storage: {size: 20Gi}
  postgresql:
    # Without this, a failover can lose writes that were acknowledged.
    synchronous: {method: any, number: 1}
