apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: avng-prefect
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: avng-prefect
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: avng-prefect}
  template:
    metadata:
      labels: {app: avng-prefect}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: prefect
          image: avng-dask:0.1.0
          args: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
          env:
            - {name: PREFECT_SERVER_UI_API_URL, value: /api}
          ports:
            - {name: http, containerPort: 4200}
          readinessProbe:
            httpGet: {path: /api/health, port: http}
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          volumeMounts:
            - {name: home, mountPath: /home/avng}
      volumes:
        - name: home
          persistentVolumeClaim: {claimName: avng-prefect}
---
apiVersion: v1
kind: Service
metadata:
  name: avng-prefect
spec:
  selector: {app: avng-prefect}
  ports:
    - {name: http, port: 4200, targetPort: http}
