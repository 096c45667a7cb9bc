package proxy

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/route"
	"hwagent/internal/teleport"
	"hwagent/internal/text"
)

// This file exists only for Host blocks that name their cluster on the command line of `hwagent proxy`.
// `hwagent ssh-config` prints such blocks, earlier releases installed them, and hwagent.conf has them
// for Paramiko. They do not run `hwagent route`, so they send every name under the cluster here.
// An ssh that uses the configuration from today's `hwagent ssh-config --install` runs none of this code.

func (c *connection) connectPrinted(ctx context.Context) error {
	if err := c.Cluster.CheckName(); err != nil {
		return fmt.Errorf("cluster %q: %w", text.Clean(c.Cluster.Name), err)
	}
	clusters := []teleport.Cluster{c.Cluster}
	hasSameName := func(known teleport.Cluster) bool { return known.Name == c.Cluster.Name }
	if slices.ContainsFunc(c.state.Clusters, hasSameName) {
		clusters = c.state.Names().Served
	}
	c.resolveHost(ctx, clusters)
	switch {
	case c.hasPrintedRoute():
		c.agent = route.AgentOf(c.host.Resolved.Value("identityagent"), nil)
		return c.routeLate(ctx, c.agent)
	case c.host.Caller.IsSSH():
		return c.routeLate(ctx, c.state.Socket)
	}
	return c.routeLate(ctx, os.Getenv("SSH_AUTH_SOCK")) // Paramiko ignores IdentityAgent.
}

// hasPrintedRoute reports whether the host's ProxyCommand comes from a printed block in the user's own files.
// Such a block hides any other route that the user has for the host.
func (c *connection) hasPrintedRoute() bool {
	return strings.Contains(c.host.Resolved.Route.Command, "--cluster=")
}

// trustRootCA writes the second known_hosts file of a leaf cluster's block. A leaf's agentless nodes present a
// host certificate from the root's CA, which tsh's own file trusts only for the root's names.
func (c *connection) trustRootCA(root string) error {
	path := c.folder.RootCAFile(c.Cluster.Name)
	if root == "" || root == c.Cluster.Name {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	leaf := c.Cluster
	leaf.Root = root
	want := ""
	for _, key := range leaf.RootCAs() {
		want += "@cert-authority *." + strings.ToLower(leaf.Name) + " " + key + "\n"
	}
	if files.Read(path) == want {
		return nil
	}
	return files.Replace(path, want, 0o600)
}
