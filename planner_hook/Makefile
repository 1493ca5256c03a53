MODULE_big = pg_quotsel
PGFILEDESC = "pg_quotsel - repaired and combined selectivities for the planner"

SOURCE_DIR := $(dir $(firstword $(MAKEFILE_LIST)))
VPATH = $(SOURCE_DIR)
SOURCES := $(wildcard $(SOURCE_DIR)*.c $(SOURCE_DIR)*/*.c)
OBJS = $(sort $(SOURCES:$(SOURCE_DIR)%.c=%.o))
QUOTSEL_VERSION ?= $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' $(SOURCE_DIR)../pg_quotsel/__init__.py)
PG_CPPFLAGS = -I$(SOURCE_DIR) -DQS_VERSION=\"$(QUOTSEL_VERSION)\"

# Every statement passes through a few of our functions, with the CPU's caches cold. So they call
# each other directly, and not through the dynamic linker's tables.
PG_CFLAGS = -fno-semantic-interposition -fno-plt
SHLIB_LINK = -Wl,-Bsymbolic

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

# The compiler that built the server may not be on this machine.
ifeq ($(shell command -v $(firstword $(CC))),)
CC = cc
endif

# A server that a newer compiler built passes on a warning that older ones refuse.
override CFLAGS := $(filter-out -Wmissing-variable-declarations,$(CFLAGS))

FOLDERS = $(filter-out ./,$(sort $(dir $(OBJS))))
$(OBJS): $(wildcard $(SOURCE_DIR)*.h $(SOURCE_DIR)*/*.h) | folders

# A build in another folder needs the same subfolders.
.PHONY: folders
folders:
	@mkdir -p $(FOLDERS)
