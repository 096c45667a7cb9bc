package hosts

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"hwagent/internal/text"
)

// WriteTable prints a line for each host, which begins with its name.
func (r Report) WriteTable(out io.Writer) error {
	w := bufio.NewWriter(out)
	width := 0
	for _, h := range r.Hosts {
		width = max(width, len(h.Host))
	}
	for _, h := range r.Hosts {
		labels := shownLabels(h)
		for i, label := range labels {
			labels[i] = text.Clean(label)
		}
		if h.GoesByID() {
			labels = slices.Insert(labels, 0, "(named "+h.Node+")")
		}
		fmt.Fprintln(w, strings.TrimSpace(fmt.Sprintf("%-*s  %s", width, h.Host, strings.Join(labels, ", "))))
	}
	return w.Flush()
}

// Warnings returns a line for each list that is stale or missing, and for each cluster with nodes that were
// left out.
func (r Report) Warnings() (lines []string) {
	for _, c := range r.Clusters {
		problem := text.Clean(c.Problem)
		switch {
		case problem != "" && c.Renewed.IsZero():
			lines = append(lines, fmt.Sprintf("there is no node list for %s: %s", c.Name, problem))
		case problem != "":
			age := text.Duration(time.Since(c.Renewed))
			lines = append(lines, fmt.Sprintf("the node list for %s is %s old, and could not be refreshed: %s",
				c.Name, age, problem))
		case c.Renewed.IsZero():
			lines = append(lines, "there is no node list for "+c.Name+" yet")
		}
		if len(c.LeftOut) > 0 {
			lines = append(lines, fmt.Sprintf("%s has nodes whose names are not valid for ssh, so they are not listed; "+
				"their IDs: %s",
				c.Name, text.Clean(strings.Join(c.LeftOut, " "))))
		}
	}
	return lines
}
