package sshsetup

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/teleport"
)

// ErrNotInEffect means that ssh does not take the values of our file.
var ErrNotInEffect = errors.New("ssh does not read " + generatedName + ", or finds other values first")

// CheckInEffect returns nil if our file is included for all hosts, however that is done, and
// no line above it takes from all of a cluster what its nodes need.
func CheckInEffect(c *sshconfig.Config, clusters []teleport.Cluster) error {
	if !c.IncludesGenerated {
		return ErrNotInEffect
	}
	for _, s := range c.BeforeGenerated {
		isForCluster := func(cluster teleport.Cluster) bool { return s.MayApplyTo(sshconfig.AnyNodeOf(cluster.Name)) }
		isInTheWay := false
		switch s.Keyword {
		case "proxycommand", "proxyjump": // for one cluster, that is a route of its own
			isInTheWay = s.MayApplyTo(sshconfig.AnyHost)
		case "identityagent", "identitiesonly", "globalknownhostsfile", "knownhostscommand", "proxyusefdpass":
			isInTheWay = s.MayApplyTo(sshconfig.AnyHost) || slices.ContainsFunc(clusters, isForCluster)
		}
		if isInTheWay && filepath.Base(s.Place.File) != "vnet_ssh_config" {
			return ErrNotInEffect
		}
	}
	return nil
}

// CheckReadable returns ssh's own complaint if it refuses one of the files, as it does one
// that others can write to, or that has an unknown keyword.
func (f Folder) CheckReadable(ctx context.Context) error {
	const patience = 10 * time.Second // for a Match exec that hangs
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := sshconfig.Check(ctx, f.CallTo(sshconfig.AnyHost).WithoutLookUps())
	if errors.Is(err, sshconfig.ErrNoSSH) {
		return nil
	}
	return err
}

// CallTo returns the command line of a plain ssh that reads this folder's configuration.
func (f Folder) CallTo(host string) openssh.Call {
	call := openssh.CallTo(host)
	if f.isReadBySSH() { // with -F, ssh would not check that file's mode, nor read the system's
		return call
	}
	if _, err := os.Stat(f.Config()); err != nil {
		return call.WithFile(os.DevNull)
	}
	return call.WithFile(f.Config())
}

// Read returns the user's configuration, as an ssh with -F configFile reads it, or without -F if that is "".
func (f Folder) Read(configFile string) *sshconfig.Config {
	return sshconfig.Read(string(f), configFile, f.Generated())
}
