apiVersion: apps/v1
kind: Deployment
metadata:
  name: avng-service
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: avng-service}
  template:
    metadata:
      labels: {app: avng-service}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001}
      enableServiceLinks: false  # their variables would start with AVNG_, as settings do
      containers:
        - name: service
          image: avng-dask:0.1.0
          args: [avng, serve, "s3://avng/inbox", "s3://avng/out", --host, 0.0.0.0, --port, "8642",
                 --scheduler, "tcp://avng-scheduler:8786", --prefect-url, "http://avng-prefect:4200/api"]
          envFrom:
            - secretRef: {name: avng-storage}
            - secretRef: {name: avng-events}
          ports:
            - {name: http, containerPort: 8642}
          startupProbe:
            httpGet: {path: /metrics, port: http}
            failureThreshold: 30
          livenessProbe:  # not /health: a restart mends neither the store nor the cluster
            httpGet: {path: /metrics, port: http}
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}  # one line runs at a time for each GiB
---
apiVersion: v1
kind: Service
metadata:
  name: avng-service
spec:
  selector: {app: avng-service}
  ports:
    - {name: http, port: 8642, targetPort: http}
