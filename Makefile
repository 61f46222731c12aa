# Each target installs what it needs, on Debian 12 or 13 with Rust. See docs/testing.md.

TOOLS := .cache/venv/bin
TARGET := $(or $(CARGO_TARGET_DIR),target)
# Labs mostly wait for routing protocols, so more of them than CPUs can run at once.
LAB_JOBS ?= 4
# How many parts of `make test` run side by side.
TEST_JOBS ?= 2
# Without make's flags, or cargo would ask make for its share of the jobs.
CARGO := env --unset=MAKEFLAGS --unset=MFLAGS cargo

# What later releases must stay compatible with.
RELEASE := e6a9660
LIBRARIES := bgp-srv6 dataplane-model dataplane-shim packet-engine packet-io zapi

.PHONY: bench build compat deb demo fuzz lint programs
.PHONY: test test-all test-kernel test-labs test-packages test-rust test-thorough test-xdp
.PHONY: setup-build setup-compat setup-deb setup-demo setup-fuzz setup-guest setup-lint setup-test

build:
	$(CARGO) build --locked --release --package srv6d

deb: setup-deb
	$(CARGO) build --locked --release --package srv6d
	@scripts/build-deb $(TARGET)/release/srv6d $(TARGET)/debian

# KEEP=1 leaves the lab up.
demo: setup-demo
	$(CARGO) build --locked --release --package srv6d
	@SRV6D_PROFILE=release scripts/lab-python -m topotests.demo $(if $(filter-out 0,$(KEEP)),--keep)

PARTS := --no-print-directory --jobs=$(TEST_JOBS) --output-sync=target --keep-going
# Labs that run beside something else are slower, and so have more time.
PATIENTLY := env SRV6D_TIMEOUT_SCALE=$(or $(SRV6D_TIMEOUT_SCALE),2)

# The Rust tests, and each lab once. Downloads run beside the build.
test:
	@$(MAKE) $(PARTS) BESIDE='$(PATIENTLY)' test-labs test-rust

# The guest can use only one CPU, so the rest runs beside it.
test-all: test setup-guest
	@$(MAKE) $(PARTS) BESIDE='nice -n 5 $(PATIENTLY)' test-kernel test-thorough test-xdp

programs: setup-build
	$(CARGO) build --locked --workspace --bins --examples

test-rust: setup-test programs
	$(CARGO) test --locked --workspace --no-fail-fast $(if $(SRV6D_CAPTURES),-- --include-ignored)

test-packages: setup-test programs
	scripts/build-test-packages

PYTEST = $(BESIDE) scripts/lab-python -m pytest --numprocesses $(LAB_JOBS) --dist loadfile

# ARGS goes to pytest: make test-labs ARGS='topotests/services/l3vpn -k traceroute'
LABS := $(or $(filter topotests/%,$(ARGS)),topotests/operations)
test-labs: setup-test programs $(if $(filter topotests/operations%,$(LABS)),test-packages)
	$(PYTEST) -m 'not seg6$(if $(ARGS),, and not thorough)' $(ARGS)

# The labs again with the older FRR release, and the long run of faults.
test-thorough: setup-test programs
	$(PYTEST) -m 'thorough and not seg6' $(ARGS)

# The labs of the fast path's packet I/O, again with AF_XDP. ARGS may name any others.
XDP_LABS := $(addprefix topotests/dataplane/,forwarding behaviors/test_traffic.py edge static_vpn/test_static_vpn.py) \
	$(addprefix topotests/services/,policies l3vpn/test_traffic.py) -k 'not frr8'
test-xdp: setup-test programs
	SRV6D_IO=af-xdp $(PYTEST) -m 'not seg6' $(or $(ARGS),$(XDP_LABS))

# The labs that need seg6: on this kernel if it can, else under QEMU.
test-kernel: setup-guest programs
	scripts/test-kernel $(ARGS)

# ARGS goes to the benchmark: make bench ARGS='--case H.Encaps --rounds 1'. See docs/performance.md.
bench:
	@scripts/install-packages frr gcc libc6-dev iproute2 mount nftables util-linux
	$(CARGO) build --locked --release --package srv6d
	$(CARGO) build --locked --release --package srv6d-tests
	@. scripts/common.sh && as_root $(TARGET)/release/srv6d-bench $(ARGS)

# ARGS names the targets: make fuzz ARGS='bgp packets' FUZZ_SECONDS=60. See docs/testing.md.
fuzz: setup-fuzz
	@env --unset=MAKEFLAGS --unset=MFLAGS scripts/fuzz run $(or $(FUZZ_SECONDS),300) $(ARGS)

# Whether the libraries' public items still take every program that the release's took.
compat: setup-compat
	PATH=$(CURDIR)/.cache/cargo-semver-checks/bin:$$PATH $(CARGO) semver-checks \
		--baseline-rev $(RELEASE) --release-type minor $(addprefix --package ,$(LIBRARIES))

lint: setup-lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	env --unset=MAKEFLAGS --unset=MFLAGS scripts/fuzz lint
	$(TOOLS)/ruff check
	$(TOOLS)/ruff format --check
	$(TOOLS)/mypy

setup-build:
	@scripts/setup build

setup-guest: setup-test
	@scripts/setup guest

setup-compat setup-deb setup-demo setup-fuzz setup-lint setup-test: setup-%: setup-build
	@scripts/setup $*
