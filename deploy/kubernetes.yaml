# A fleet of three proxies. docs/deployment.md says what it needs.
apiVersion: v1
kind: ConfigMap
metadata:
  name: keyway
data:
  proxy.toml: |
    listen = "0.0.0.0:6380"
    workers = 2

    [log]
    format = "json"

    [admin]
    listen = "0.0.0.0:9380"
    announce = "${POD_IP}:9380"
    token = "${KEYWAY_TOKEN}"

    [state]
    etcd = ["http://etcd:2379"]

    [clients]
    password = "${KEYWAY_PASSWORD}"

    [[shard]]
    name = "a"
    master = "redis-a-0.redis-a:6379"
    replicas = ["redis-a-1.redis-a:6379"]

    [[shard]]
    name = "b"
    master = "redis-b-0.redis-b:6379"
    replicas = ["redis-b-1.redis-b:6379"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keyway
spec:
  replicas: 3
  selector:
    matchLabels: { app: keyway }
  template:
    metadata:
      labels: { app: keyway }
    spec:
      # Longer than the preStop pause and `drain` together.
      terminationGracePeriodSeconds: 20
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers:
        - name: keyway
          image: registry.example.com/keyway:0.1.1
          env:
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - name: KEYWAY_TOKEN
              valueFrom: { secretKeyRef: { name: keyway, key: token } }
            - name: KEYWAY_PASSWORD
              valueFrom: { secretKeyRef: { name: keyway, key: password } }
          ports:
            - { name: redis, containerPort: 6380 }
            - { name: admin, containerPort: 9380 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          lifecycle:
            # The service must stop sending connections before keyway stops accepting them.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: "2", memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: config, mountPath: /etc/keyway, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: keyway } }
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: keyway
spec:
  selector: { app: keyway }
  ports:
    - { name: redis, port: 6379, targetPort: redis }
    - { name: admin, port: 9380, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keyway
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: keyway }
