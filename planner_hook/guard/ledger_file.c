/*
 * ledger_file.c
 *	  Keeping the ledger through a clean restart.
 *
 * The file has a header and its QsCounts, then for each statement a QsStatement,
 * the length of its text and that text, and last a CRC-32C of all that.  Numbers
 * are in the machine's byte order.  It is removed once read, so that after a crash,
 * and in a base backup, there are no old timings.
 */
#include "postgres.h"

#include <sys/stat.h>
#include <unistd.h>

#include "miscadmin.h"
#include "pgstat.h"
#include "port/pg_crc32c.h"
#include "storage/fd.h"
#include "storage/ipc.h"
#include "utils/memutils.h"

#include "guard/guard.h"

#define PATH PGSTAT_STAT_PERMANENT_DIRECTORY "/pg_quotsel.stat"
#define TEMPORARY_PATH PATH ".tmp"

typedef struct Header
{
	char		magic[4];
	uint32		version;
	uint64		ncounts;
} Header;

static const Header current_header = {{'Q', 'L', 'E', 'D'}, 1};

StaticAssertDecl(sizeof(QsStatement) == 1904 && sizeof(QsCount) == 40, "a change of these needs a new version of the ledger's file");

typedef struct Writer
{
	FILE	   *file;
	pg_crc32c	checksum;
} Writer;

/* An error stays on the stream, where it is noticed at the end. */
static void
put(Writer *writer, const void *data, size_t size)
{
	COMP_CRC32C(writer->checksum, data, size);
	(void) !fwrite(data, 1, size, writer->file);
}

static void
put_statement(const QsStatement *statement, const char *text, void *writer)
{
	uint32		length = strlen(text);

	put(writer, statement, sizeof(QsStatement));
	put(writer, &length, sizeof(length));
	put(writer, text, length);
}

static void
save_ledger(int exit_code, Datum arg)
{
	Writer		writer;
	bool		failed = true;

	/* After a crash, shared memory is not to be trusted. */
	if (exit_code != 0)
		return;
	if ((writer.file = AllocateFile(TEMPORARY_PATH, PG_BINARY_W)) != NULL)
	{
		Header		header = current_header;
		pg_crc32c	checksum;

		for (int i = 0; i < QS_MAX_COUNTS; i++)
			header.ncounts += qs_all_counts()[i].key != 0;
		INIT_CRC32C(writer.checksum);
		put(&writer, &header, sizeof(Header));
		for (int i = 0; i < QS_MAX_COUNTS; i++)
			if (qs_all_counts()[i].key != 0)
				put(&writer, &qs_all_counts()[i], sizeof(QsCount));
		qs_visit_entries(put_statement, &writer);
		checksum = writer.checksum;
		put(&writer, &checksum, sizeof(checksum));
		failed = ferror(writer.file) != 0;
		failed |= FreeFile(writer.file) != 0;
	}
	if (!failed)
		(void) durable_rename(TEMPORARY_PATH, PATH, LOG);
	else
	{
		ereport(LOG, (errcode_for_file_access(), errmsg("could not write file \"%s\": %m", TEMPORARY_PATH)));
		unlink(TEMPORARY_PATH);
	}
}

/* Return why a file's contents are unusable, or NULL. */
static const char *
find_fault(const char *data, size_t size)
{
	pg_crc32c	checksum;

	if (size < sizeof(Header) + sizeof(checksum) || memcmp(data, current_header.magic, sizeof(current_header.magic)) != 0)
		return "it is not a ledger";
	if (memcmp(data, &current_header, offsetof(Header, ncounts)) != 0)
		return "its version is unknown";
	INIT_CRC32C(checksum);
	COMP_CRC32C(checksum, data, size - sizeof(checksum));
	return memcmp(&checksum, data + size - sizeof(checksum), sizeof(checksum)) != 0 ? "it is damaged" : NULL;
}

static void
add_contents(const char *next, const char *end)
{
	Header		header;
	QsCount		count;
	QsStatement statement;
	uint32		length;

	memcpy(&header, next, sizeof(Header));
	for (next += sizeof(Header); header.ncounts > 0 && (size_t) (end - next) >= sizeof(count); header.ncounts--)
	{
		memcpy(&count, next, sizeof(count));
		qs_store_count(count);
		next += sizeof(count);
	}
	while ((size_t) (end - next) >= sizeof(statement) + sizeof(length))
	{
		char		text[QS_TEXT_BYTES] = "";

		memcpy(&statement, next, sizeof(statement));
		memcpy(&length, next + sizeof(statement), sizeof(length));
		next += sizeof(statement) + sizeof(length);
		if (length >= sizeof(text) || length > (size_t) (end - next))
			return;
		qs_add_entry(&statement, memcpy(text, next, length));
		next += length;
	}
}

/* Call this when the ledger is new.  Nothing that is wrong with the file keeps the server from starting. */
void
qs_load_ledger(void)
{
	FILE	   *file;
	struct stat about;
	const char *fault = "it could not be read";
	char	   *data = NULL;

	on_shmem_exit(save_ledger, (Datum) 0);
	if ((file = AllocateFile(PATH, PG_BINARY_R)) == NULL && errno == ENOENT)
		return;
	if (file != NULL && fstat(fileno(file), &about) == 0 && AllocSizeIsValid(about.st_size) &&
		(data = palloc_extended(about.st_size, MCXT_ALLOC_NO_OOM)) != NULL &&
		fread(data, 1, about.st_size, file) == (size_t) about.st_size &&
		(fault = find_fault(data, about.st_size)) == NULL)
		add_contents(data, data + about.st_size - sizeof(pg_crc32c));
	else
		ereport(LOG, (errmsg("pg_quotsel ignores file \"%s\": %s", PATH, fault)));

	if (data != NULL)
		pfree(data);
	if (file != NULL)
		FreeFile(file);
	unlink(PATH);
}
