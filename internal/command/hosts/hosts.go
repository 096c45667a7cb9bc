// Package hosts lists the nodes of all clusters, for a person, a script or Ansible.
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

// A Cluster says how good its part of a Report is.
type Cluster struct {
	Name    string    `json:"name"`
	Renewed time.Time `json:"renewed,omitzero"`
	Problem string    `json:"problem,omitempty"`  // why its list could not be renewed
	LeftOut []string  `json:"left_out,omitempty"` // the IDs of the nodes that can have no name
}

// newReport returns the hosts that fit all words. problems has what Refresh has returned.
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
			if fitsAll(h, words) {
				r.Hosts = append(r.Hosts, h)
			} else {
				r.filteredOut = append(r.filteredOut, h)
			}
		}
	}
	return r
}

func fitsAll(h nodes.Host, words []string) bool {
	return !slices.ContainsFunc(words, func(word string) bool { return !fits(h, word) })
}

// fits takes KEY=VALUE for that very label. Any other word is looked for in the name and the labels, in any letter case.
func fits(h nodes.Host, word string) bool {
	if key, value, isLabel := strings.Cut(word, "="); isLabel {
		given, has := h.Labels[key]
		return has && given == value
	}
	return strings.Contains(strings.ToLower(h.Host+"\n"+h.Node+"\n"+strings.Join(shownLabels(h), "\n")), strings.ToLower(word))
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
