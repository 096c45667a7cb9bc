package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"hwagent/certs"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// changeState lets change edit the state of an existing installation, and then rewrites our files.
func changeState(change func(sshsetup.Folder, *sshsetup.State) error) error {
	folder, err := sshsetup.DefaultFolder()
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
	_, err = folder.Update(func(state sshsetup.State) (sshsetup.State, error) {
		if state.IsOutdated {
			state.Program = program
		}
		err := change(folder, &state)
		return state, err
	})
	return err
}

func indexOfCluster(clusters []teleport.Cluster, name string) int {
	return slices.IndexFunc(clusters, func(c teleport.Cluster) bool { return strings.EqualFold(c.Name, name) })
}

func findCluster(folder sshsetup.Folder, clusters []teleport.Cluster, name string) (teleport.Cluster, error) {
	i := indexOfCluster(clusters, name)
	if i < 0 {
		return teleport.Cluster{}, fmt.Errorf("%s has no cluster %q\nit has: %s", folder.Generated(), name, namesOf(clusters))
	}
	return clusters[i], nil
}

// forget undoes accept, or removes a cluster that the user has logged out of.
func forget(cmd *cobra.Command, name string) error {
	done := name + " is no longer accepted."
	err := changeState(func(folder sshsetup.Folder, state *sshsetup.State) error {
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

func namesOf(clusters []teleport.Cluster) string {
	var names []string
	for _, c := range clusters {
		names = append(names, c.Name)
	}
	return cmp.Or(strings.Join(names, ", "), "none")
}

// completeClusters offers the names of the clusters that choose picks from the state.
func completeClusters(choose func(sshsetup.State) []teleport.Cluster) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		_, state, _ := sshsetup.Load()
		for _, c := range choose(state) {
			if c.CheckName() == nil {
				names = append(names, c.Name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}
