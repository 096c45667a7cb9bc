package proxy

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"hwagent/internal/teleport/login"
	"hwagent/internal/text"
)

// checkAccount fails if the login's certificate does not allow the account that ssh will ask the node for. The
// check is skipped if the caller is not ssh, or if ssh may have a certificate of its own.
func (c *connection) checkAccount(l login.State) error {
	call, account := c.host.Caller.Call, c.host.Resolved.User
	isKnown := c.host.Caller.IsSSH() && account != "" && l.Accounts != nil
	hasOwnCertificate := c.host.Resolved.Value("certificatefile") != "" || len(call.KeyFiles) > 0
	if !isKnown || hasOwnCertificate || slices.Contains(l.Accounts, account) {
		return nil
	}
	problem := "your certificate does not allow the login " + text.Clean(account)
	if len(l.Accounts) == 0 {
		return errors.New(problem + ", or any other login\nask an administrator for a role with that login")
	}
	command := "ssh " + text.ShellWord(text.Clean(l.Accounts[0]+"@"+call.Host))
	return fmt.Errorf("%s, only %s\nhwagent: run: %s", problem, text.Clean(strings.Join(l.Accounts, ", ")), command)
}
