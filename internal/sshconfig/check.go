package sshconfig

import (
	"context"
	"errors"
	"os"
	"os/user"
)

// ErrNotInForce means that ssh does not take the values of our file.
var ErrNotInForce = errors.New("ssh does not read " + generatedName + ", or finds other values first")

// InForce returns nil if a block of ours for each of the clusters would win, however
// our file is included. It asks ssh about a copy that has one block for all hosts.
func (f Folder) InForce(ctx context.Context, plan Plan) error {
	const marker = "hwagent-in-force"
	const forAllHosts = "Host *\nProxyCommand " + marker + "\nIdentityAgent " + marker + "\nIdentitiesOnly no"
	config := f.Read("")
	for _, name := range plan.sampleNames() {
		a, err := config.askCopy(ctx, forAllHosts, nil, questionAbout(name))
		if err != nil {
			return err
		}
		if a.Route.Command != marker || a.IdentityAgent != marker || a.IdentitiesOnly {
			return ErrNotInForce
		}
	}
	return nil
}

// sampleNames returns a name for each of the first few blocks with a cluster, or else one of no cluster.
func (plan *Plan) sampleNames() (names []string) {
	const enough = 8
	for _, b := range plan.Blocks {
		if b.Cluster != nil && len(names) < enough {
			names = append(names, sample(b.Hosts))
		}
	}
	if names == nil {
		return []string{AnyHost}
	}
	return names
}

// Readable returns ssh's own complaint if it refuses one of the files, as it does one
// that others can write to, or that has an unknown keyword.
func (f Folder) Readable(ctx context.Context) error {
	args := questionAbout(AnyHost)
	// ssh finds its file by the account's home, and not by $HOME. With -F it does not check that file's mode.
	account, err := user.Current()
	isUsualFile := err == nil && account.HomeDir == f.home()
	if _, err := os.Stat(f.Config()); err == nil && !isUsualFile {
		args = append([]string{"-F", f.Config()}, args...)
	} else if !isUsualFile {
		return nil
	}
	_, err = runSSH(ctx, os.Environ(), args)
	if errors.Is(err, ErrNoSSH) {
		return nil
	}
	return err
}
