package hosts

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// longestGroup is well within what YAML allows a key.
const longestGroup = 200

var notForAGroup = regexp.MustCompile(`[^A-Za-z0-9_]`)

// WriteInventory prints Ansible's YAML, with a group for each cluster and each label. Ansible would
// run a template in a label, but not in one that is marked !unsafe. So the keys are values too.
func (r Report) WriteInventory(out io.Writer) error {
	w, groups := bufio.NewWriter(out), make(map[string][]string)
	join := func(group, host string) {
		group = notForAGroup.ReplaceAllString(group, "_")
		group = group[:min(len(group), longestGroup)]
		groups[group] = append(groups[group], host)
	}
	fmt.Fprintln(w, "all:\n  hosts:")
	for _, h := range r.Hosts {
		join("cluster_"+h.Cluster, h.Host)
		var labels []string
		for _, label := range shownLabels(h) {
			join("label_"+label, h.Host)
			labels = append(labels, "!unsafe "+strconv.QuoteToASCII(label))
		}
		fmt.Fprintf(w, "    %q: {teleport_cluster: %q, teleport_labels: [%s]}\n", h.Host, h.Cluster, strings.Join(labels, ", "))
	}
	fmt.Fprintln(w, "  children:")
	for _, group := range slices.Sorted(maps.Keys(groups)) {
		fmt.Fprintf(w, "    %s:\n      hosts:\n", group)
		for _, host := range slices.Compact(groups[group]) { // two labels may give one name
			fmt.Fprintf(w, "        %q:\n", host)
		}
	}
	return w.Flush()
}
