/*
 * silence.c
 *	  Running work of which no message may reach the client or the log.
 *
 * debug_print_plan, auto_explain and pgaudit all print statements with their
 * values as messages, and any user can ask for those with client_min_messages.
 * So we drop the messages, and need not know what makes them.
 */
#include "postgres.h"

#include "utils/guc.h"

#include "base/base.h"

static emit_log_hook_type usual_log_hook;
static bool hooked = false;
static bool silent = false;

static void
report_only_errors(ErrorData *report)
{
	if (silent && report->elevel < ERROR && (report->message_id == NULL || strcmp(report->message_id, QS_INTERNAL_ERROR) != 0))
		report->output_to_server = report->output_to_client = false;
	else if (usual_log_hook != NULL)
		usual_log_hook(report);
}

/* Run work, and drop every message of it but an error.  What it sets is undone.  This may nest. */
void
qs_silently(QsWork work, void *arg)
{
	int			guc_level = NewGUCNestLevel();
	bool		was_silent = silent;

	/*
	 * No setting keeps INFO from the client, and a function may lower the client's
	 * level again for its RAISE DEBUG.  But the hook sees whatever is bound for the
	 * log.  A level below debug1 would make starting a subtransaction report, and
	 * so take a cancel halfway.
	 */
	qs_override_setting("client_min_messages", "error");
	qs_override_setting("log_min_messages", "debug1");
	if (!hooked)
	{
		usual_log_hook = emit_log_hook;
		emit_log_hook = report_only_errors;
	}
	silent = hooked = true;

	PG_TRY();
	{
		work(arg);
	}
	PG_FINALLY();
	{
		silent = was_silent;

		/* A library that was loaded meanwhile calls our hook, which must then stay. */
		if (!silent && emit_log_hook == report_only_errors)
		{
			emit_log_hook = usual_log_hook;
			hooked = false;
		}
	}
	PG_END_TRY();
	AtEOXact_GUC(false, guc_level);
}
