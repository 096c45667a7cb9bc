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

// ErrNotInEffect means that ssh does not use the settings in the generated files.
var ErrNotInEffect = errors.New("ssh does not read " + generatedName + ", or an earlier line overrides its settings")

// CheckInEffect returns ErrNotInEffect unless hwagent.conf is included for all hosts, in any way. It also
// returns that error if a line above the Include overrides a setting that nodes need, for a whole cluster.
func CheckInEffect(c *sshconfig.Config, clusters []teleport.Cluster) error {
	if !c.IncludesGenerated {
		return ErrNotInEffect
	}
	for _, s := range c.BeforeGenerated {
		isForCluster := func(cluster teleport.Cluster) bool { return s.MayApplyTo(sshconfig.AnyNodeOf(cluster.Name)) }
		overrides := false
		switch s.Keyword {
		case "proxycommand", "proxyjump": // A route for only one cluster is the user's choice.
			overrides = s.MayApplyTo(sshconfig.AnyHost)
		case "identityagent", "identitiesonly", "globalknownhostsfile", "knownhostscommand", "proxyusefdpass":
			overrides = s.MayApplyTo(sshconfig.AnyHost) || slices.ContainsFunc(clusters, isForCluster)
		}
		if overrides && filepath.Base(s.Place.File) != "vnet_ssh_config" {
			return ErrNotInEffect
		}
	}
	return nil
}

// CheckReadable returns ssh's own error if it rejects one of the configuration files. ssh does that if others
// can write to the file, or if it has an unknown keyword. CheckReadable returns nil if there is no ssh.
func (f Folder) CheckReadable(ctx context.Context) error {
	const timeout = 10 * time.Second // A Match exec command may hang.
	ctx, cancel := context.WithTimeout(ctx, timeout)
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
	if f.isReadBySSH() { // With -F, ssh would neither check the file's mode nor read the system-wide file.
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
