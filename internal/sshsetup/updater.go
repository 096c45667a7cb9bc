package sshsetup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime/debug"
	"slices"

	"hwagent/certs"
	"hwagent/internal/files"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/watch"
	"hwagent/internal/teleport"
)

// An Updater runs in the agent, and rewrites the generated files when the logins or the user's configuration
// change. It only does so if the files are installed for this agent.
type Updater struct {
	Folder Folder
	Homes  []string
	Agent  Settings // These describe the running agent. Their Tsh is not used.
	Logger *slog.Logger

	lastWritten []generatedFile // These are the files of the last successful write.
	lastError   string          // This was logged last, and is not logged again.
}

// Run keeps the files up to date until ctx ends. It sleeps until a file that they depend on changes.
func (u *Updater) Run(ctx context.Context) {
	store, watcher := certs.NewStore(u.Homes...), watch.New()
	defer watcher.Close()
	for {
		isSettled, err := u.runOnce(store, watcher)
		u.report(err)
		if !isSettled && ctx.Err() == nil {
			continue
		}
		// With many leaves, an update uses megabytes, which an idle agent would otherwise keep for minutes.
		debug.FreeOSMemory()
		if watcher.Wait(ctx) != nil {
			return
		}
	}
}

// runOnce updates the files once. It reports false if the set of files to watch has changed meanwhile, in which
// case it has to run again.
func (u *Updater) runOnce(store *certs.Store, watcher *watch.Watcher) (isSettled bool, err error) {
	defer func() {
		if cause := recover(); cause != nil { // A panic here must not take the agent's sockets down.
			isSettled = true
			err = fmt.Errorf("internal error: %v", cause)
		}
	}()
	// The configuration's Include lines say which files to watch. So it is read once before the watch starts, and
	// again afterwards, to catch a change in between.
	config := u.Folder.Read("")
	sources := u.sources(config)
	watcher.Watch(sources...)
	if u.maintains(config) {
		err = u.update(store)
	}
	return slices.Equal(u.sources(u.Folder.Read("")), sources), err
}

// maintains reports whether hwagent.conf is installed for this agent. A damaged file cannot say
// whose it is, so any agent repairs it.
func (u *Updater) maintains(config *sshconfig.Config) bool {
	state, isGenerated := u.storedState()
	isInstalled := isGenerated || len(config.Includers) > 0
	return isInstalled && socket.Serves(u.Agent.Socket, cmp.Or(state.Socket, u.Agent.Socket))
}

// storedState returns the state without the settings that cannot be trusted.
func (u *Updater) storedState() (state State, isGenerated bool) {
	content := files.Read(u.Folder.Generated())
	state, isGenerated = parseState(content)
	switch {
	case state.IsOutdated:
		state.Program = "" // It may be an older release, which lacks the commands that the generated files run.
	case !hasValidChecksum(content):
		state.Program = ""
		state.Socket = ""
	}
	return state, isGenerated
}

// sources returns glob patterns for all files on which the generated files depend.
func (u *Updater) sources(config *sshconfig.Config) []string {
	patterns := append(slices.Clone(config.Sources), watch.Literal(u.Folder.Generated()))
	state, isGenerated := u.Folder.State()
	if !isGenerated && len(config.Includers) == 0 {
		return patterns
	}
	for _, path := range u.Folder.generatedPaths() {
		patterns = append(patterns, watch.Literal(path))
	}
	patterns = append(patterns, filepath.Join(watch.Literal(u.Folder.StateDir()), completionPattern))
	for _, program := range slices.Concat(programs.Places("tsh"), []string{state.Tsh, state.Program}) {
		if filepath.IsAbs(program) {
			patterns = append(patterns, watch.Literal(program))
		}
	}
	inTshHome := []string{"*.yaml", "current-profile", "known_hosts", "keys/*/*", "keys/*/*-ssh/*", "keys/*/cas/*"}
	for _, home := range u.Homes {
		for _, pattern := range inTshHome {
			patterns = append(patterns, filepath.Join(watch.Literal(home), pattern))
		}
	}
	return patterns
}

func (u *Updater) update(store *certs.Store) error {
	unlock, err := u.Folder.lock()
	if err != nil {
		return err
	}
	defer unlock()
	config := u.Folder.Read("")
	if !u.maintains(config) { // It may have been uninstalled during the wait for the lock.
		return nil
	}
	state, _ := u.storedState()
	state.Socket = cmp.Or(state.Socket, u.Agent.Socket)
	state.Tsh = state.CurrentTsh()
	state.Program = cmp.Or(programs.LookPath(state.Program), u.Agent.Program)
	state.AgentDir = u.Agent.AgentDir
	logins, _ := store.Logins()
	state.Clusters = teleport.MergeLogins(logins, state.Clusters)

	// The agent of another machine may share this home and want other paths. To keep the two from overwriting each
	// other endlessly, intact files are only replaced when this agent's own result has changed.
	wanted := u.Folder.render(state, config)
	if !slices.Equal(wanted, u.lastWritten) || len(u.Folder.DamagedFiles()) > 0 {
		if err := u.Folder.write(wanted); err != nil {
			return err
		}
		u.lastWritten = wanted
	}
	return namingErrors(state.Names())
}

func namingErrors(n teleport.Names) error {
	errs := n.Problems
	for _, leaf := range n.Waiting {
		errs = append(errs, errors.New(leaf.WhyWaiting()+"; "+leaf.HowToAccept()))
	}
	return errors.Join(errs...)
}

// report logs an error, unless it is the same as the previous one.
func (u *Updater) report(err error) {
	if err == nil {
		u.lastError = ""
	} else if err.Error() != u.lastError {
		u.lastError = err.Error()
		u.Logger.Warn("cannot fully update the SSH configuration", "file", u.Folder.Generated(), "reason", err)
	}
}
