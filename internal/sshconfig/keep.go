package sshconfig

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"runtime/debug"
	"slices"

	"hwagent/certs"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/watch"
)

// A Keeper has our file follow the logins and the person's configuration, if it is
// installed for this agent.
type Keeper struct {
	Folder Folder
	Homes  []string
	Agent  Settings // its Tsh is not used
	Logger *slog.Logger

	survey   *survey
	reported string // the last trouble
}

// Run keeps the file until ctx ends. It sleeps while no file changes.
func (k *Keeper) Run(ctx context.Context) {
	store, watcher := certs.NewStore(k.Homes...), watch.New()
	defer watcher.Close()
	for {
		// Which files count is in the files. So they are read once to be watched, and then again.
		sources := k.sources(k.Folder.Read(""))
		watcher.Watch(sources...)
		config := k.Folder.Read("")
		k.report(k.update(ctx, store, config))
		if !slices.Equal(k.sources(config), sources) && ctx.Err() == nil {
			continue
		}
		debug.FreeOSMemory() // with many leaves, megabytes that an idle agent would else keep for minutes
		if watcher.Wait(ctx) != nil {
			return
		}
	}
}

// sources returns patterns for all that our file depends on.
func (k *Keeper) sources(config *Config) []string {
	patterns := append(slices.Clone(config.sources), watch.Literal(k.Folder.Generated()))
	h, ours := k.Folder.Head()
	if !ours && len(config.NamesOurFile) == 0 {
		return patterns
	}
	for _, program := range slices.Concat(Places("tsh"), []string{h.Tsh, h.Program}) {
		if filepath.IsAbs(program) {
			patterns = append(patterns, watch.Literal(program))
		}
	}
	for _, home := range k.Homes {
		for _, pattern := range []string{"*.yaml", "current-profile", "keys/*/*", "keys/*/*-ssh/*", "keys/*/cas/*"} {
			patterns = append(patterns, filepath.Join(watch.Literal(home), pattern))
		}
	}
	return patterns
}

func (k *Keeper) update(ctx context.Context, store *certs.Store, config *Config) error {
	before := readRegular(k.Folder.Generated())
	h, ours := parseHead(before)
	installed := ours || len(config.NamesOurFile) > 0
	h.Socket = cmp.Or(h.Socket, k.Agent.Socket)
	if !installed || !socket.Serves(k.Agent.Socket, h.Socket) {
		return nil
	}
	h.Tsh = cmp.Or(FindProgram(h.Tsh), FindProgram("tsh"), h.Tsh, "tsh")
	h.Program = cmp.Or(FindProgram(h.Program), FindProgram(k.Agent.Program), FindProgram("hwagent"), k.Agent.Program)
	h.AgentDir = k.Agent.AgentDir
	logins, _ := store.Logins()
	h.Clusters = Clusters(logins, h.Clusters)

	if !k.survey.isOf(config) {
		k.survey = newSurvey(config)
	}
	plan := makePlan(ctx, k.survey, h.Clusters, h.Settings)
	problems := errors.Join(plan.Problems...)
	isUpToDate := before == h.String()+k.Folder.render(plan, h.Settings)
	// A command may have changed or removed the file while ssh was being asked.
	isOvertaken := before != readRegular(k.Folder.Generated())
	if isUpToDate || isOvertaken || ctx.Err() != nil {
		return problems
	}
	return errors.Join(problems, k.Folder.Write(h, plan))
}

func (k *Keeper) report(err error) {
	if err == nil {
		k.reported = ""
	} else if err.Error() != k.reported {
		k.reported = err.Error()
		k.Logger.Warn("the SSH configuration is not complete", "file", k.Folder.Generated(), "reason", err)
	}
}
