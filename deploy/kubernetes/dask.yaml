# Needs the Dask operator, and the secret that docs/operations.md describes.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: avng
spec:
  scheduler:
    spec:
      securityContext: &unprivileged
        runAsNonRoot: true
        runAsUser: 10001
      containers:
        - name: scheduler
          image: avng-dask:0.1.0
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: avng
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 1
    spec:
      securityContext: *unprivileged
      containers:
        - name: worker
          image: avng-dask:0.1.0
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 3GiB, --no-dashboard,
                 --preload, avng_dask.engine.host]
          envFrom:
            - secretRef: {name: avng-storage}
          resources:
            requests: {cpu: "2", memory: 3Gi}
            limits: {memory: 3Gi}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: avng
spec:
  cluster: avng
  minimum: 1
  maximum: 100
