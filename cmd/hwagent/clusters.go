package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// changeState lets change edit the state of an existing installation, and then rewrites our files.
func changeState(change func(sshconfig.Folder, *sshconfig.State) error) error {
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	if _, ours := folder.State(); !ours {
		return fmt.Errorf("there is no %s yet\nrun: hwagent ssh-config --install", folder.Generated())
	}
	program, err := ownPath()
	if err != nil {
		return err
	}
	_, err = folder.Update(func(state sshconfig.State) (sshconfig.State, error) {
		if state.IsOutdated {
			state.Program = program
		}
		err := change(folder, &state)
		return state, err
	})
	return err
}

func indexOfCluster(clusters []sshconfig.Cluster, name string) int {
	return slices.IndexFunc(clusters, func(c sshconfig.Cluster) bool { return strings.EqualFold(c.Name, name) })
}

func findCluster(folder sshconfig.Folder, clusters []sshconfig.Cluster, name string) (sshconfig.Cluster, error) {
	i := indexOfCluster(clusters, name)
	if i < 0 {
		return sshconfig.Cluster{}, fmt.Errorf("%s has no cluster %q\nit has: %s", folder.Generated(), name, namesOf(clusters))
	}
	return clusters[i], nil
}

// forget undoes accept, or removes a cluster that the user has logged out of.
func forget(cmd *cobra.Command, name string) error {
	done := name + " is no longer accepted."
	err := changeState(func(folder sshconfig.Folder, state *sshconfig.State) error {
		if withoutAcceptedHost(state, name) {
			return nil
		}
		cluster, err := findCluster(folder, state.Clusters, name)
		switch {
		case err != nil:
			return err
		case !hasLogin(cluster):
			done = "Forgot " + namesOf(removeCluster(state, cluster)) + "."
		case cluster.Accepted:
			state.Clusters[indexOfCluster(state.Clusters, name)].Accepted = false
		default:
			logout := "tsh logout " + text.ShellWord("--proxy="+cluster.Proxy) + " " + text.ShellWord("--user="+cluster.User)
			return fmt.Errorf("tsh still has a login to %s, which would bring it back\nlog out first: %s", name, logout)
		}
		return nil
	})
	if err == nil {
		dialog{cmd}.Say(text.Lines(done))
	}
	return err
}

func hasLogin(cluster sshconfig.Cluster) bool {
	logins, _ := certs.NewStore(cluster.Home).Logins()
	return indexOfCluster(sshconfig.Clusters(logins, nil), cluster.Name) >= 0
}

// removeCluster removes a cluster together with its leaves and their accepted hosts, and returns those clusters.
func removeCluster(state *sshconfig.State, cluster sshconfig.Cluster) (removed []sshconfig.Cluster) {
	var kept []sshconfig.Cluster
	for _, c := range state.Clusters {
		if c == cluster || c.IsLeafOf(cluster) {
			removed = append(removed, c)
		} else {
			kept = append(kept, c)
		}
	}
	state.AcceptedHosts = slices.DeleteFunc(state.AcceptedHosts, func(host string) bool {
		owner, _ := sshconfig.ClusterOf(host, state.Clusters)
		return slices.Contains(removed, owner)
	})
	state.Clusters = kept
	return removed
}

func namesOf(clusters []sshconfig.Cluster) string {
	var names []string
	for _, c := range clusters {
		names = append(names, c.Name)
	}
	return cmp.Or(strings.Join(names, ", "), "none")
}

// completeClusters offers the names of the clusters that choose picks from the state.
func completeClusters(choose func(sshconfig.State) []sshconfig.Cluster) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		_, state, _ := installedOrUsual()
		for _, c := range choose(state) {
			if c.CheckName() == nil {
				names = append(names, c.Name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
