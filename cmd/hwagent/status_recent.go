package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"hwagent/pivagent"
)

func printRecentUses(w io.Writer, p palette, uses []pivagent.UseStatus) {
	if len(uses) == 0 {
		fmt.Fprintf(w, "\n%s\n  none yet\n", p.bold("Recent requests"))
		return
	}
	uses = summarizeUses(uses)
	layout := time.TimeOnly
	if oldest := uses[len(uses)-1]; time.Since(oldest.Time) > 12*time.Hour {
		layout = time.DateTime
	}
	// These columns are padded by hand, because the middle one is coloured and reasons come between the rows.
	fmt.Fprintf(w, "\n%s (newest first)\n", p.bold("Recent requests"))
	fmt.Fprintf(w, "  %-*s  RESULT   COMMAND AND PURPOSE\n", len(layout), "TIME")
	lastColumn := strings.Repeat(" ", len("  "+layout+"  refused  "))
	for _, u := range uses {
		outcome := p.good("signed ")
		if u.Outcome != pivagent.Signed {
			outcome = p.bad("refused")
		}
		fmt.Fprintf(w, "  %s  %s  %s\n", u.Time.Local().Format(layout), outcome, describeUse(p, u))
		if u.Reason != "" {
			fmt.Fprintln(w, indent(u.Reason, lastColumn))
		}
	}
}

// summarizeUses shortens a list that is sorted newest first. For each command, it keeps the newest signature
// and the newest refusal for each reason. At most maxSigned signatures are kept.
func summarizeUses(uses []pivagent.UseStatus) (kept []pivagent.UseStatus) {
	const maxSigned = 5
	signed := 0
	for _, u := range uses {
		isSame := func(other pivagent.UseStatus) bool {
			return u.Ran.PID != 0 && u.Ran == other.Ran && u.Reason == other.Reason
		}
		if slices.ContainsFunc(kept, isSame) {
			continue
		}
		if u.Outcome == pivagent.Signed {
			signed++
		}
		if u.Outcome != pivagent.Signed || signed <= maxSigned {
			kept = append(kept, u)
		}
	}
	return kept
}

func describeUse(p palette, u pivagent.UseStatus) string {
	what := cmp.Or(u.Ran.Line, u.Caller)
	if u.Forwarded {
		what = p.warn("forwarded") + " by " + what
	}
	if u.Ran.Folder != "" {
		what += ", in " + u.Ran.Folder
	}
	if u.Slot != "" {
		what += ", slot " + u.Slot
	}
	if purpose := cmp.Or(u.Destination, u.Purpose); purpose != "" && purpose != u.Ran.Line {
		what += ": " + purpose
	}
	return what
}
