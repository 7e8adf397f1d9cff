# Never run on a cluster. Push the image and name it below, then: kubectl apply -f deploy/kubernetes.yaml
# The server has no authentication, so anything in the cluster can call it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: unips
spec:
  selector:
    matchLabels: { app: unips }
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 } # An update needs one spare GPU.
  progressDeadlineSeconds: 2400
  template:
    metadata:
      labels: { app: unips }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8002"
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 140 # the preStop pause, the drain, and 10 s for Triton to exit
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: unips
          image: registry.example.com/unips:TAG
          args: [python3, -m, unips_export.container, --drain, "120"]
          ports:
            - { name: http, containerPort: 8000 }
            - { name: grpc, containerPort: 8001 }
            - { name: metrics, containerPort: 8002 }
          # A new pod builds its engines first. This allows it 30 minutes.
          startupProbe:
            httpGet: { path: /v2/health/ready, port: http }
            periodSeconds: 5
            failureThreshold: 360
          readinessProbe:
            httpGet: { path: /v2/health/ready, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: { path: /v2/health/live, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # The Service stops sending new connections in this pause, so that few clients have to retry.
            preStop:
              exec: { command: [sleep, "10"] }
          resources:
            requests: { cpu: "4", memory: 8Gi }
            limits: { memory: 16Gi, nvidia.com/gpu: 1 }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: models, mountPath: /models }
            - { name: shared-memory, mountPath: /dev/shm }
      volumes:
        # To start without a build, mount a volume that holds engines for this GPU. It may be read-only.
        - name: models
          emptyDir: {}
        - name: shared-memory
          emptyDir: { medium: Memory, sizeLimit: 4Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: unips
spec:
  selector: { app: unips }
  ports:
    - { name: http, port: 8000, targetPort: http }
    - { name: grpc, port: 8001, targetPort: grpc, appProtocol: grpc }
---
# This needs Prometheus, and prometheus-adapter with the rule in prometheus-adapter.yaml.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: unips
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: unips }
  minReplicas: 1
  maxReplicas: 8
  metrics:
    - type: Pods
      pods:
        metric: { name: unips_busy }
        target: { type: AverageValue, averageValue: 700m }
    - type: Pods
      pods:
        metric: { name: unips_requests_waiting }
        target: { type: AverageValue, averageValue: "4" }
