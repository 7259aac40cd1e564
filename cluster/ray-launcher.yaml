# Ray's launcher, for machines that you reach by SSH. Each needs learnreg on its PATH, and the same shared folders.
#
#     ray get-auth-token --generate
#     ray up ray-launcher.yaml
#     ray dashboard ray-launcher.yaml    # a tunnel: the dashboard itself listens on loopback alone
#     learnreg submit JOB.toml --address http://127.0.0.1:8265
#
# The launcher takes a machine's Ray for its own, and `ray down` ends every Ray process there.
# On machines that others use too, run `learnreg node` instead.
cluster_name: learnreg
provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [FIRST_WORKER_ADDRESS, SECOND_WORKER_ADDRESS]
auth:
  ssh_user: USER
min_workers: 2
max_workers: 2
file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token
setup_commands: []
# The launcher writes ~/ray_bootstrap_config.yaml on the head, which keeps Ray from asking cloud metadata addresses.
head_start_ray_commands:
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token RAY_ROTATION_MAX_BYTES=16777216 RAY_ROTATION_BACKUP_COUNT=2
    ray start --head --port=6379 --node-ip-address="$(hostname -I | cut -d' ' -f1)" --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token RAY_ROTATION_MAX_BYTES=16777216 RAY_ROTATION_BACKUP_COUNT=2
    ray start --address="$RAY_HEAD_IP:6379" --node-ip-address="$(hostname -I | cut -d' ' -f1)" --disable-usage-stats
