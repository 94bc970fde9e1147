# The fields that the DaemonSet of an eBPF network agent, such as Cilium's, uses.
apiVersion: v1
kind: ConfigMap
metadata: { name: net-config, namespace: kube-system }
data: { debug: "false" }
---
apiVersion: apps/v1
kind: DaemonSet
metadata: { name: net, namespace: kube-system }
spec:
  selector: { matchLabels: { app: net } }
  updateStrategy: { type: RollingUpdate, rollingUpdate: { maxUnavailable: 2 } }
  template:
    metadata:
      labels: { app: net }
      annotations: { container.apparmor.security.beta.kubernetes.io/agent: unconfined }
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      priorityClassName: system-node-critical
      serviceAccountName: net
      automountServiceAccountToken: true
      terminationGracePeriodSeconds: 1
      nodeSelector: { kubernetes.io/os: linux }
      tolerations: [{ operator: Exists }]
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - { topologyKey: kubernetes.io/hostname, labelSelector: { matchLabels: { app: net } } }
      securityContext:
        appArmorProfile: { type: Unconfined }
        seccompProfile: { type: Unconfined }
      initContainers:
        - name: enter-host
          image: volumelet.test/busybox:1
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            seLinuxOptions: { level: s0, type: spc_t }
            capabilities: { add: [SYS_ADMIN, SYS_CHROOT, SYS_PTRACE], drop: [ALL] }
          volumeMounts: [{ name: proc, mountPath: /hostproc }]
        - name: mount-bpf
          image: volumelet.test/busybox:1
          securityContext: { privileged: true }
          resources: { requests: { cpu: 100m, memory: 10Mi } }
          volumeMounts: [{ name: bpf, mountPath: /sys/fs/bpf, mountPropagation: Bidirectional }]
      containers:
        - name: agent
          image: volumelet.test/busybox:1@sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
          env:
            - { name: NODE, valueFrom: { fieldRef: { apiVersion: v1, fieldPath: spec.nodeName } } }
            - { name: GOMEMLIMIT, valueFrom: { resourceFieldRef: { resource: limits.memory, divisor: "1" } } }
            - { name: CLEAN, valueFrom: { configMapKeyRef: { name: net-config, key: clean, optional: true } } }
          ports: [{ name: peers, containerPort: 4244, hostPort: 4244, protocol: TCP }]
          startupProbe:
            failureThreshold: 105
            httpGet:
              &health {
                host: 127.0.0.1,
                port: 9879,
                path: /healthz,
                scheme: HTTP,
                httpHeaders: [{ name: brief, value: "true" }],
              }
          livenessProbe: { httpGet: *health, timeoutSeconds: 5 }
          readinessProbe: { httpGet: *health }
          lifecycle:
            postStart: { exec: { command: ["true"] } }
            preStop: { exec: { command: ["true"] } }
          securityContext:
            seLinuxOptions: { level: s0, type: spc_t }
            capabilities:
              add: [CHOWN, KILL, NET_ADMIN, NET_RAW, IPC_LOCK, SYS_MODULE, SYS_ADMIN, SYS_RESOURCE, BPF, PERFMON]
              drop: [ALL]
          volumeMounts:
            - { name: bpf, mountPath: /sys/fs/bpf, mountPropagation: HostToContainer }
            - { name: lock, mountPath: /run/xtables.lock }
            - { name: mesh, mountPath: /var/lib/mesh, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
        - { name: proc, hostPath: { path: /proc, type: Directory } }
        - { name: bpf, hostPath: { path: /run/net/bpf, type: DirectoryOrCreate } }
        - { name: lock, hostPath: { path: /run/xtables.lock, type: FileOrCreate } }
        - name: mesh
          projected:
            defaultMode: 0400
            sources:
              - secret: { name: mesh, optional: true }
              - secret: { name: mesh-client, optional: true, items: [{ key: tls.key, path: client.key }] }
