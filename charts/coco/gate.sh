# The init container that holds a pod back until the node agent has attached it.
# The operator removes the pod's gate label when there is no chain left to wait for.
tries=0
until read -r note 2> /dev/null < /sys/class/net/coco-pod/ifalias && [ -n "$note" ]; do
  on_failure=
  read -r on_failure < /coco-gate/on-failure
  [ -n "$on_failure" ] || exit 0
  tries=$((tries + 1))
  if [ "$tries" = 40 ]; then
    echo "Waiting for coco-sfc to attach this pod. 'kubectl get servicechains -o wide' says why it has not."
  fi
  if [ "$on_failure" = bypass ] && [ "$tries" -ge 100 ]; then
    echo "This pod is not attached, and starts anyway because its chain has onFailure: bypass."
    exit 0
  fi
  if [ "$tries" -lt 100 ]; then sleep 0.05; else sleep 0.5; fi
done
