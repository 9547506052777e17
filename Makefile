# PG_CONFIG names the PostgreSQL to build for. ARGS goes to the tests, the demo or the benchmark.
# Every target installs the tools it lacks on Debian and Ubuntu. Only `install` touches a PostgreSQL
# installation: the others run throw-away servers from a private copy of it.

BENCH = scripts/with-server.sh cargo run --locked --release --quiet -p cardest-bench --
SERVER_TESTS = scripts/with-server.sh cargo test --locked --no-fail-fast

.PHONY: build install demo demo-psql bench test test-server test-cassert test-scale test-upgrade test-packages lint package clean
.NOTPARALLEL:

build:
	@scripts/build.sh

install:
	@scripts/build.sh --install

demo:
	@$(BENCH) demo $(ARGS)

demo-psql:
	@$(BENCH) psql $(ARGS)

# `make bench ARGS=--help` lists the parts.
bench:
	@$(BENCH) bench $(ARGS)

test:
	@scripts/test-tools.sh
	$(SERVER_TESTS) --workspace --exclude cardest $(ARGS)

# For instance: make test-server ARGS='--test upgrade'
test-server:
	@scripts/test-tools.sh
	$(SERVER_TESTS) -p pg_test $(ARGS)

# test-pg16, test-pg17 and test-pg18 download that version and run the server tests on it.
test-pg%:
	pg_config=$$(scripts/fetch-postgres.sh $*) && PG_CONFIG=$$pg_config $(SERVER_TESTS) -p pg_test $(ARGS)

# Builds a server with assertions and overwritten freed memory, and runs the server tests on it.
test-cassert:
	pg_config=$$(scripts/build-checked-postgres.sh) && SERVER_PG_CONFIG=$$pg_config $(SERVER_TESTS) -p pg_test $(ARGS)

test-scale:
	$(SERVER_TESTS) -p pg_test --test many_tables -- --ignored

test-upgrade:
	scripts/test-release.sh ca3c548
	scripts/test-release.sh 7441fe0
	scripts/test-upgrade.sh 18

test-packages:
	scripts/test-packages.sh

lint:
	scripts/lint.sh

package:
	@scripts/package.sh

clean:
	cargo clean
