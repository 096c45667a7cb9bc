package configure

import (
	"context"
	"fmt"
	"io"

	"hwagent/internal/platform/programs"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

// Install generates hwagent's files and, unless ssh already reads them, adds the Include line to the
// user's configuration. It returns the new state.
//
// The files are written first. If the user has to add the line by hand, it then works at once.
func (c Command) Install(ctx context.Context, folder sshsetup.Folder) (sshsetup.State, error) {
	previous, _ := folder.State()
	tsh, isChosen := chooseTsh(c.Tsh, previous.Settings)
	settings, logins := c.settingsAndLogins(ctx, tsh)
	settings.TshIsChosen = isChosen
	state, err := folder.Update(func(state sshsetup.State) (sshsetup.State, error) {
		state.Settings = settings
		state.Clusters = teleport.MergeLogins(logins, state.Clusters)
		return state, nil
	})
	if err != nil {
		return sshsetup.State{}, err
	}
	names := state.Names()
	c.warnOfSkippedClusters(names)

	result := "includes " + folder.Generated()
	needsInclude := sshsetup.CheckInEffect(folder.Read(""), names.Served) != nil
	if needsInclude {
		changed, err := folder.AddInclude()
		if err != nil {
			return sshsetup.State{}, err
		}
		if changed {
			result = "now starts with `" + sshsetup.Include + "`"
		}
	}
	fmt.Fprintf(c.Stdout, "%s %s. The agent keeps that file up to date.\n", folder.Config(), result)
	if err := folder.CheckReadable(ctx); err != nil {
		fmt.Fprintln(c.Stderr, "hwagent: ssh cannot read your configuration:", err)
	}
	return state, nil
}

// chooseTsh returns the tsh for an installation, or "" for the one in PATH, and whether the user has
// chosen it. flag is the value of --tsh.
//
// Without the flag, the previous tsh is kept if the user chose it or if it still exists.
// "--tsh tsh" undoes an earlier choice.
func chooseTsh(flag string, previous sshsetup.Settings) (tsh string, isChosen bool) {
	switch {
	case flag != "":
		return flag, flag != "tsh"
	case previous.TshIsChosen || programs.Find(previous.Tsh) != "":
		return previous.Tsh, previous.TshIsChosen
	}
	return "", false
}

// Uninstall removes the generated files and the Include line, and reports whether there were any.
// A dry run only prints what it would do.
func Uninstall(stdout io.Writer, dryRun bool) (wasInstalled bool, err error) {
	folder, err := sshsetup.DefaultFolder()
	if err != nil || !folder.Installed() {
		return false, err
	}
	step := fmt.Sprintf("remove %s, and `%s` from %s", folder.Generated(), sshsetup.Include, folder.Config())
	if dryRun {
		fmt.Fprintln(stdout, "would "+step)
		return true, nil
	}
	fmt.Fprintln(stdout, step)
	return true, folder.Uninstall()
}
