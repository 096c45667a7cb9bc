// Package hosts lists the nodes of all clusters, for the user, a script or Ansible.
package hosts

import (
	"slices"
	"strings"
	"time"

	"hwagent/internal/teleport/nodes"
)

// A Report is what `hwagent hosts --json` prints.
type Report struct {
	Hosts    []nodes.Host `json:"hosts"`
	Clusters []Cluster    `json:"clusters"`

	filteredOut []nodes.Host
}

// A Cluster says how recent and how complete one cluster's part of a Report is.
type Cluster struct {
	Name    string    `json:"name"`
	Renewed time.Time `json:"renewed,omitzero"`
	Problem string    `json:"problem,omitempty"`  // This is why the list could not be refreshed.
	LeftOut []string  `json:"left_out,omitempty"` // These are the IDs of nodes that have no usable name.
}

// newReport returns a report of the hosts that match all words. refreshErrors has an entry for each list,
// which is nil unless its refresh failed.
func newReport(lists []nodes.List, refreshErrors []error, words []string) Report {
	r := Report{Hosts: []nodes.Host{}, Clusters: []Cluster{}}
	for i, l := range lists {
		all, leftOut := l.Hosts()
		c := Cluster{Name: l.Cluster.Name, Renewed: l.Refreshed()}
		if refreshErrors[i] != nil {
			c.Problem = refreshErrors[i].Error()
		}
		for _, node := range leftOut {
			c.LeftOut = append(c.LeftOut, node.ID)
		}
		r.Clusters = append(r.Clusters, c)
		for _, h := range all {
			if matchesAll(h, words) {
				r.Hosts = append(r.Hosts, h)
			} else {
				r.filteredOut = append(r.filteredOut, h)
			}
		}
	}
	return r
}

func matchesAll(h nodes.Host, words []string) bool {
	return !slices.ContainsFunc(words, func(word string) bool { return !matches(h, word) })
}

// matches reports whether a host matches one search word. KEY=VALUE must equal a label exactly. Any other word
// is searched for in the names and the labels, ignoring letter case.
func matches(h nodes.Host, word string) bool {
	if key, value, isLabel := strings.Cut(word, "="); isLabel {
		given, has := h.Labels[key]
		return has && given == value
	}
	searched := h.Host + "\n" + h.Node + "\n" + strings.Join(shownLabels(h), "\n")
	return strings.Contains(strings.ToLower(searched), strings.ToLower(word))
}

// isShown reports whether `tsh ls` shows the label with this key.
func isShown(key string) bool {
	return !strings.HasPrefix(key, "teleport.internal/") && !strings.HasPrefix(key, "teleport.hidden/")
}

// shownLabels returns the labels that `tsh ls` shows, as KEY=VALUE.
func shownLabels(h nodes.Host) (labels []string) {
	for key, value := range h.Labels {
		if isShown(key) {
			labels = append(labels, key+"="+value)
		}
	}
	slices.Sort(labels)
	return labels
}
