MODULE_big = pg_quotsel
PGFILEDESC = "pg_quotsel - repaired and combined selectivities for the planner"

SOURCE_DIR := $(dir $(firstword $(MAKEFILE_LIST)))
VPATH = $(SOURCE_DIR)
OBJS = $(sort $(patsubst %.c,%.o,$(notdir $(wildcard $(SOURCE_DIR)*.c))))

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)

# A server that a newer compiler built passes on a warning that older ones refuse.
override CFLAGS := $(filter-out -Wmissing-variable-declarations,$(CFLAGS))

$(OBJS): $(wildcard $(SOURCE_DIR)*.h)
