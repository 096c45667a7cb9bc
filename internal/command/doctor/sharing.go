package doctor

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"hwagent/internal/card/opencard"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// cardUsers are programs that are known to keep a connection to a card.
var cardUsers = []string{
	"scdaemon", "gsd-smartcard", "yubikey-agent", "pivy-agent", "ssh-pkcs11-helper", "authenticator", "pivtoken",
}

// sharing looks twice, since the agent itself may just have let go the first time.
func (e *exam) sharing(c opencard.Card) {
	for range 2 {
		shared := false
		_ = c.Use(e.ctx, func(y *yubikey.YubiKey) error {
			shared = y.Shared()
			return nil
		})
		if !shared {
			return
		}
	}
	e.add(Warning, "card-shared",
		fmt.Sprintf("another program keeps a connection to YubiKey %d: "+
			"hwagent can sign, but `tsh login` cannot open the card%s", c.Serial, e.suspects()),
		"close that program while you log in, or stop it from using the card: in a browser, unload the OpenSC module"+
			system.Pick("; in GNOME: systemctl --user mask --now org.gnome.SettingsDaemon.Smartcard.service", "", ""))
}

// suspects names the running programs that may have the card. PC/SC does not tell.
func (e *exam) suspects() string {
	var likely []string
	for _, p := range peer.All() {
		if p.PID != os.Getpid() && !p.Is("hwagent", "pcscd") && (p.Is(cardUsers...) || usesPCSC(p)) {
			likely = append(likely, fmt.Sprintf("%s (pid %d)", text.Clean(p.Name()), p.PID))
		}
	}
	if len(likely) == 0 {
		return ""
	}
	return "; running now: " + strings.Join(likely, ", ")
}

// usesPCSC goes by a process's libraries where those can be seen, and else takes a
// browser or mail program for one that may have loaded OpenSC.
func usesPCSC(p peer.Process) bool {
	if runtime.GOOS != "linux" {
		return p.Is("firefox", "thunderbird")
	}
	return p.Name() != "" && peer.HasLoaded(p.PID, "libpcsclite")
}
