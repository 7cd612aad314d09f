# Whoever can reach a scheduler can run code on its workers, so only this namespace and the
# operator's may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dacv
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dacv
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
