package sshconfig

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"hwagent/certs"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/socket"
)

const checkEvery = time.Second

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

// Run keeps the file until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	store := certs.NewStore(k.Homes...)
	for ctx.Err() == nil {
		k.report(k.update(ctx, store, k.Folder.Read("")))
		_ = clock.Sleep(ctx, checkEvery)
	}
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
