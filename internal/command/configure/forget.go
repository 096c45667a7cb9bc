package configure

import (
	"fmt"
	"slices"
	"strings"

	"hwagent/certs"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// Forget undoes Accept, or removes a cluster that the user has logged out of.
func (c Command) Forget(name string) error {
	result := name + " is no longer accepted."
	err := c.changeState(func(folder sshsetup.Folder, state *sshsetup.State) error {
		if removeAcceptedHost(state, name) {
			return nil
		}
		cluster, err := FindCluster(folder, state.Clusters, name)
		switch {
		case err != nil:
			return err
		case !hasLogin(cluster):
			removed := removeCluster(state, cluster)
			result = "Forgot " + joinNames(removed) + "."
		case cluster.Accepted:
			i := indexOfCluster(state.Clusters, name)
			state.Clusters[i].Accepted = false
		default:
			logout := "tsh logout " + text.ShellWord("--proxy="+cluster.Proxy) + " " + text.ShellWord("--user="+cluster.User)
			return fmt.Errorf("tsh still has a login to %s, so hwagent would add the cluster again\n"+
				"log out first: %s", name, logout)
		}
		return nil
	})
	if err == nil {
		fmt.Fprintln(c.Stdout, text.Lines(result))
	}
	return err
}

// removeAcceptedHost removes a host from the accepted ones, and reports whether it was there.
func removeAcceptedHost(state *sshsetup.State, name string) bool {
	i := slices.Index(state.AcceptedHosts, strings.ToLower(name))
	if i >= 0 {
		state.AcceptedHosts = slices.Delete(state.AcceptedHosts, i, i+1)
	}
	return i >= 0
}

// hasLogin reports whether tsh still has a login that leads to the cluster, even an expired one.
func hasLogin(cluster teleport.Cluster) bool {
	logins, _ := certs.NewStore(cluster.Home).Logins()
	return indexOfCluster(teleport.MergeLogins(logins, nil), cluster.Name) >= 0
}

// removeCluster removes a cluster together with its leaves and their accepted hosts, and returns those clusters.
func removeCluster(state *sshsetup.State, cluster teleport.Cluster) (removed []teleport.Cluster) {
	var kept []teleport.Cluster
	for _, c := range state.Clusters {
		if c == cluster || c.IsLeafOf(cluster) {
			removed = append(removed, c)
		} else {
			kept = append(kept, c)
		}
	}
	state.AcceptedHosts = slices.DeleteFunc(state.AcceptedHosts, func(host string) bool {
		owner, _ := teleport.ClusterOf(host, state.Clusters)
		return slices.Contains(removed, owner)
	})
	state.Clusters = kept
	return removed
}
