// This header declares the part of macOS's PCSC.framework that hwagent and piv-go use. scripts/for-macos
// compiles against it, and generates a stub library from the names that are declared here.
#pragma once
#include <stdint.h>

#define MAX_BUFFER_SIZE_EXTENDED 65546
#define SCARD_LEAVE_CARD 0
#define SCARD_PCI_T1 (&g_rgSCardT1Pci)
#define SCARD_PROTOCOL_T1 2
#define SCARD_SCOPE_SYSTEM 2
#define SCARD_SHARE_EXCLUSIVE 1
#define SCARD_S_SUCCESS 0

typedef int32_t SCARDCONTEXT;
typedef int32_t SCARDHANDLE;

typedef struct __attribute__((packed)) {
	uint32_t dwProtocol;
	uint32_t cbPciLength;
} SCARD_IO_REQUEST;

typedef struct __attribute__((packed)) {
	const char *szReader;
	void *pvUserData;
	uint32_t dwCurrentState;
	uint32_t dwEventState;
	uint32_t cbAtr;
	unsigned char rgbAtr[33];
} SCARD_READERSTATE_A;
typedef SCARD_READERSTATE_A SCARD_READERSTATE;

extern SCARD_IO_REQUEST g_rgSCardT1Pci;

extern int32_t SCardBeginTransaction(SCARDHANDLE card);
extern int32_t SCardCancel(SCARDCONTEXT context);
extern int32_t SCardConnect(SCARDCONTEXT context, const char *reader, uint32_t share, uint32_t protocols, SCARDHANDLE *card, uint32_t *protocol);
extern int32_t SCardDisconnect(SCARDHANDLE card, uint32_t disposition);
extern int32_t SCardEndTransaction(SCARDHANDLE card, uint32_t disposition);
extern int32_t SCardEstablishContext(uint32_t scope, const void *reserved1, const void *reserved2, SCARDCONTEXT *context);
extern int32_t SCardGetStatusChange(SCARDCONTEXT context, uint32_t timeout, SCARD_READERSTATE_A *states, uint32_t count);
extern int32_t SCardListReaders(SCARDCONTEXT context, const char *groups, char *readers, uint32_t *size);
extern int32_t SCardReconnect(SCARDHANDLE card, uint32_t share, uint32_t protocols, uint32_t initialization, uint32_t *protocol);
extern int32_t SCardReleaseContext(SCARDCONTEXT context);
extern int32_t SCardTransmit(SCARDHANDLE card, const SCARD_IO_REQUEST *sendPCI, const unsigned char *command, uint32_t commandSize,
	SCARD_IO_REQUEST *receivePCI, unsigned char *answer, uint32_t *answerSize);
