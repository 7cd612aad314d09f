# For the Dask Kubernetes operator. Push the image of deploy/Dockerfile, and put its name here.
# The secret dacv-storage holds the object store's credentials, such as AWS_ACCESS_KEY_ID.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dacv
spec:
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: dacv:0.1.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 16GiB]
          envFrom:
            - secretRef: {name: dacv-storage, optional: true}
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {memory: 16Gi}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: dacv:0.1.0
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 4Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dacv
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
