package sshconfig

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
)

// ErrNotInForce means that ssh does not take the values of our file.
var ErrNotInForce = errors.New("ssh does not read " + generatedName + ", or finds other values first")

// InForce returns nil if our file is included for all hosts, however that is done, and
// no line above it takes from all of a cluster what its nodes need.
func (c *Config) InForce(clusters []Cluster) error {
	if !c.includesOurs {
		return ErrNotInForce
	}
	for _, s := range c.beforeOurs {
		isForCluster := func(cluster Cluster) bool { return s.MayApplyTo(AnyNodeOf(cluster.Name)) }
		isInTheWay := false
		switch s.Keyword {
		case "proxycommand", "proxyjump": // for one cluster, that is a route of its own
			isInTheWay = s.MayApplyTo(AnyHost)
		case "identityagent", "identitiesonly", "globalknownhostsfile", "knownhostscommand", "proxyusefdpass":
			isInTheWay = s.MayApplyTo(AnyHost) || slices.ContainsFunc(clusters, isForCluster)
		}
		if isInTheWay && filepath.Base(s.Place.File) != "vnet_ssh_config" {
			return ErrNotInForce
		}
	}
	return nil
}

// Readable returns ssh's own complaint if it refuses one of the files, as it does one
// that others can write to, or that has an unknown keyword.
func (f Folder) Readable(ctx context.Context) error {
	const patience = 10 * time.Second // for a Match exec that hangs
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, err := runSSH(ctx, sshLike(peer.Process{}), f.CallTo(AnyHost).WithoutLookUps())
	if errors.Is(err, ErrNoSSH) {
		return nil
	}
	return err
}

// CallTo returns the command line of a plain ssh that reads this folder's configuration.
func (f Folder) CallTo(host string) openssh.Call {
	call := openssh.CallTo(host)
	if f.isSSHs() { // with -F, ssh would not check that file's mode, nor read the system's
		return call
	}
	if _, err := os.Stat(f.Config()); err != nil {
		return call.WithFile(os.DevNull)
	}
	return call.WithFile(f.Config())
}
