# The web page. `make page` bundles it, and the next Go build embeds the bundle.

PAGE_SOURCE := internal/page/web
PAGE_MODULES := $(PAGE_SOURCE)/node_modules/.package-lock.json
PAGE_BUNDLE := internal/page/assets/bundle/app.js

BUILD_DEPS += page
LINT_DEPS += page-types

.PHONY: page page-types

ifeq ($(shell command -v npm),)
page:
	@test -f $(PAGE_BUNDLE) || echo "npm is not on PATH, so Varve is built without its web page." >&2
else
page: $(PAGE_BUNDLE)
endif

page-types: $(PAGE_MODULES)
	npm --prefix $(PAGE_SOURCE) run --silent check

$(PAGE_BUNDLE): $(PAGE_MODULES) $(PAGE_SOURCE)/build.js $(wildcard $(PAGE_SOURCE)/src/* $(PAGE_SOURCE)/src/*/*)
	npm --prefix $(PAGE_SOURCE) run --silent build

$(PAGE_MODULES): $(PAGE_SOURCE)/package.json $(PAGE_SOURCE)/package-lock.json
	npm --prefix $(PAGE_SOURCE) ci --ignore-scripts --no-audit --no-fund
	@touch $@
