#!/bin/sh
# Sets up a node's file systems and starts its programs. It runs in the node's own namespaces.
# Arguments: its name, its address, its folder of settings, then the cgroup hierarchies.
set -eu
name=$1 address=$2 settings=$3
shift 3

hostname "$name"
mount -t sysfs sysfs /sys
mount -t tmpfs cgroups /sys/fs/cgroup
for controllers in "$@"; do
  folder=/sys/fs/cgroup/${controllers#name=}
  mkdir "$folder"
  case $controllers in name=*) controllers=none,$controllers ;; esac
  mount -t cgroup -o "$controllers" cgroup "$folder"
  case $controllers in cpu,cpuacct) ln -s "$folder" /sys/fs/cgroup/cpu; ln -s "$folder" /sys/fs/cgroup/cpuacct ;; esac
done
for folder in /run /var/lib /var/log; do
  mount -t tmpfs -o mode=755 private "$folder"
done

# The kubelet requires these kernel settings, but they apply to the whole host. So the node sees
# ordinary files with the required values in their place.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$(mktemp -p /run)
  echo "${setting#*=}" > "$file"
  mount --bind "$file" "/proc/sys/${setting%=*}"
done
mount --make-rshared /

containerd --config "$settings/containerd.toml" &
until ctr version > /dev/null 2>&1; do sleep 0.1; done
ctr -n k8s.io images import --local "$settings/../pause.tar"
kube-proxy --config "$settings/proxy.json" --hostname-override "$name" &
exec kubelet --config "$settings/kubelet.json" --kubeconfig "$settings/../pki/$name.kubeconfig" \
  --hostname-override "$name" --node-ip "$address"
