# Set the repository variable EDIFY_RECOVERY to what pip should install, such as the git+https://
# address of your clone of edify-recovery.
name: check
on: [push, pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: pip install "${EDIFY_RECOVERY:?set this repository variable}" pytest
        env:
          EDIFY_RECOVERY: ${{ vars.EDIFY_RECOVERY }}
      - name: Set up the sandbox that the installer runs in  # shell only
        run: |  # shell only
          sudo apt-get update  # shell only
          sudo apt-get install -y bubblewrap busybox-static shellcheck  # shell only
          sudo sysctl -e kernel.apparmor_restrict_unprivileged_userns=0  # shell only
      - run: edify check --format github .
      - run: pytest
      - run: ota pack . -o update.zip
      - uses: actions/upload-artifact@v4
        with:
          name: update
          path: update.zip
