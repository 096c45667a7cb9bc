package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"hwagent/internal/card/opencard"
	"hwagent/internal/platform/system"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// cardTimeout is how long to wait for a busy card. It is longer than the agent ever holds a card, however busy
// it is.
const cardTimeout = 3 * time.Second

// checkCards checks every card, and returns the ones that could be read. sawAllCards is true if there are
// cards and all were read. Only then does a login's missing card deserve a finding of its own.
func (e *examiner) checkCards() (readable []opencard.Card, sawAllCards bool) {
	cards, err := opencard.Scan(e.ctx, cardTimeout)
	sawAllCards = len(cards) > 0
	switch {
	case errors.Is(err, yubikey.ErrServiceDenied):
		e.addAccessDenied()
	case err != nil:
		e.add(Broken, "pcscd-missing", err.Error(), system.Pick(
			system.Install("pcscd", "pcsc-lite pcsc-lite-ccid", "")+" && sudo systemctl enable --now pcscd.socket",
			"unplug the YubiKey and plug it in again",
			"as an administrator: sc.exe config SCardSvr start= demand; sc.exe start SCardSvr"))
	case len(cards) == 0:
		e.add(Broken, "no-card", "no YubiKey is plugged in",
			"plug it in; if it is already plugged in, enable its PIV application: ykman config usb --enable PIV")
	}
	for _, c := range cards {
		reader := text.Clean(c.Reader)
		switch {
		case c.Err == nil:
			readable = append(readable, c)
			e.checkPIN(c)
			e.checkSharing(c)
			continue
		case errors.Is(c.Err, yubikey.ErrServiceDenied):
			e.addAccessDenied()
			return nil, false
		case errors.Is(c.Err, yubikey.ErrBusy):
			e.add(Broken, "card-busy", "another program is holding the YubiKey in "+reader+e.likelyCardUsers(),
				"stop it; for gpg's scdaemon: gpgconf --kill scdaemon")
		case errors.Is(c.Err, yubikey.ErrNoPIV):
			severity := Warning
			if len(cards) == 1 {
				severity = Broken
			}
			e.add(severity, "no-piv", "the YubiKey in "+reader+" has no PIV application",
				"ykman config usb --enable PIV")
		default:
			cause, fix, _ := strings.Cut(c.Err.Error(), "\n")
			e.add(Broken, "card-unreadable", fmt.Sprintf("the YubiKey in %s cannot be read: %s", reader, cause),
				cmp.Or(fix, "unplug it and plug it in again"))
		}
		sawAllCards = false
	}
	return readable, sawAllCards
}

// addAccessDenied adds the finding for a smart card service that refuses this user.
func (e *examiner) addAccessDenied() {
	if runtime.GOOS != "linux" {
		e.add(Broken, "pcscd-refused", yubikey.ErrServiceDenied.Error(), system.Pick("",
			"run hwagent outside any sandbox, and ask your administrator whether a profile restricts smart cards",
			"sign in at the machine itself, or turn on smart card redirection in Remote Desktop"))
		return
	}
	e.add(Broken, "pcscd-refused", "pcscd refuses this user: by default polkit allows only local, active sessions",
		`echo "polkit.addRule(function(a, s) { if (a.id.indexOf('org.debian.pcsc-lite.') == 0 && `+
			`s.user == '$USER') return polkit.Result.YES; });"`+
			" | sudo tee /etc/polkit-1/rules.d/50-pcscd.rules")
}

func (e *examiner) checkPIN(c opencard.Card) {
	severity := Warning // A problem with the PIN breaks nothing unless a marked key needs it.
	for _, slot := range c.Slots {
		if slot.Marked() && slot.Key.PIN != yubikey.Never {
			severity = Broken
			e.needsPIN = true
		}
	}
	ykman := fmt.Sprintf("ykman --device %d piv access ", c.Serial)
	tries, err := c.Tries(e.ctx)
	switch {
	case errors.Is(err, yubikey.ErrBlocked):
		e.add(severity, "pin-blocked", fmt.Sprintf("the PIN of YubiKey %d is blocked", c.Serial),
			ykman+"unblock-pin   (without a PUK, only `ykman piv reset` helps, and it erases the keys)")
	case tries == 1:
		e.add(Warning, "pin-last-try", fmt.Sprintf("one more wrong PIN blocks YubiKey %d", c.Serial),
			"enter the correct PIN: hwagent unlock")
	case severity == Broken && e.hasFactoryPIN(c):
		e.add(Broken, "factory-pin", fmt.Sprintf("YubiKey %d has the factory PIN, which hwagent refuses", c.Serial),
			ykman+"change-pin")
	}
}

func (e *examiner) hasFactoryPIN(c opencard.Card) (factory bool) {
	if !c.Firmware.HasMetadata() {
		return false
	}
	err := c.Use(e.ctx, func(y *yubikey.YubiKey) (err error) {
		factory, _, err = y.FactoryCodes()
		return err
	})
	return err == nil && factory
}
