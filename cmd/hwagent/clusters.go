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

// A clusterChange makes a new list of our file's clusters, given the one that the person has named.
type clusterChange func(all []sshconfig.Cluster, named sshconfig.Cluster) ([]sshconfig.Cluster, error)

func changeCluster(name string, change clusterChange) error {
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		return err
	}
	if _, ours := folder.State(); !ours {
		return fmt.Errorf("there is no %s, and so no cluster %q\nrun: hwagent ssh-config --install", folder.Generated(), name)
	}
	_, err = folder.Update(func(h sshconfig.State) (sshconfig.State, error) {
		named, err := findCluster(folder, h.Clusters, name)
		if err == nil {
			h.Clusters, err = change(h.Clusters, named)
		}
		return h, err
	})
	return err
}

func findCluster(folder sshconfig.Folder, clusters []sshconfig.Cluster, name string) (sshconfig.Cluster, error) {
	i := slices.IndexFunc(clusters, func(c sshconfig.Cluster) bool { return c.Name == name })
	if i < 0 {
		known := cmp.Or(namesOf(clusters), "none")
		return sshconfig.Cluster{}, fmt.Errorf("%s has no cluster %q\nit has: %s", folder.Generated(), name, known)
	}
	return clusters[i], nil
}

// forgetCluster takes a root's leaves along.
func forgetCluster(cmd *cobra.Command, name string) error {
	var forgotten []sshconfig.Cluster
	err := changeCluster(name, func(all []sshconfig.Cluster, named sshconfig.Cluster) ([]sshconfig.Cluster, error) {
		logins, _ := certs.NewStore(named.Home).Logins()
		if slices.ContainsFunc(sshconfig.Clusters(logins, nil), func(c sshconfig.Cluster) bool { return c.Name == name }) {
			logout := "tsh logout " + text.ShellWord("--proxy="+named.Proxy) + " " + text.ShellWord("--user="+named.User)
			return nil, fmt.Errorf("tsh still has a login to %s, which would bring it back\nlog out first: %s", name, logout)
		}
		var kept []sshconfig.Cluster
		for _, c := range all {
			if c.Name == name || (c.Root == name && c.Proxy == named.Proxy) {
				forgotten = append(forgotten, c)
			} else {
				kept = append(kept, c)
			}
		}
		return kept, nil
	})
	if err == nil {
		dialog{cmd}.Say("Forgot " + text.Lines(namesOf(forgotten)) + ".")
	}
	return err
}

func acceptLeaf(cmd *cobra.Command, name string) error {
	err := changeCluster(name, func(all []sshconfig.Cluster, named sshconfig.Cluster) ([]sshconfig.Cluster, error) {
		if !named.IsLeaf() {
			return nil, fmt.Errorf("%s is a root, and needs no yes", name)
		}
		all[slices.Index(all, named)].Accepted = true
		return all, nil
	})
	if err == nil {
		dialog{cmd}.Say("The leaf now gets its nodes among the names *." + text.Clean(name) + ".")
	}
	return err
}

func namesOf(clusters []sshconfig.Cluster) string {
	var names []string
	for _, c := range clusters {
		names = append(names, c.Name)
	}
	return strings.Join(names, ", ")
}

// completeClusters offers the names of those that choose takes from our file.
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
