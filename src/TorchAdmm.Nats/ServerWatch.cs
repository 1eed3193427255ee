using System.Diagnostics;
using Microsoft.Extensions.Logging;
using NATS.Client.Core;
using static System.FormattableString;

namespace TorchAdmm.Nats;

/// <summary>Follows one agent's connection to its server, and tells the user what goes wrong with it.</summary>
internal sealed class ServerWatch
{
    private readonly NatsConnection _connection;
    private readonly ClientErrors _errors;
    private readonly int _rank;
    private readonly ILogger _logger;

    /// <summary>The client raises its events one at a time, but any thread may read this.</summary>
    private volatile Loss? _loss;
    private bool _wasRefused;

    /// <param name="connection">An open connection.</param>
    /// <param name="errors">What its client logs.</param>
    /// <param name="rank">The agent.</param>
    /// <param name="logger">Receives the events.</param>
    /// <param name="closing">Once it is cancelled, the end of the connection is no news.</param>
    public ServerWatch(NatsConnection connection, ClientErrors errors, int rank, ILogger logger, CancellationToken closing)
    {
        _connection = connection;
        _errors = errors;
        _rank = rank;
        _logger = logger;
        connection.ConnectionDisconnected += (_, _) => Handle(() => NoteLoss(isExpected: closing.IsCancellationRequested));
        connection.ReconnectFailed += (_, attempt) => Handle(() => NoteFailedAttempt(server: attempt.Message));
        connection.ConnectionOpened += (_, _) => Handle(NoteOpening);
        connection.ServerError += (_, error) => Handle(() => NoteServerError(error.Error));
    }

    /// <summary>Raised when messages can flow again.</summary>
    public event Action? Opened;

    /// <summary>Raised when the server does not let these credentials use this agent's subjects.</summary>
    public event Action? Forbidden;

    public bool IsOffline => _connection.ConnectionState != NatsConnectionState.Open;

    /// <summary>Zero while it is online, and for the moment until the client reports a loss.</summary>
    public TimeSpan OfflineFor => _loss is { } loss ? Stopwatch.GetElapsedTime(loss.Since) : TimeSpan.Zero;

    /// <inheritdoc cref="PeerGroup.Outage"/>
    public string? Outage
    {
        get
        {
            if (!IsOffline)
                return null;
            string reason = _loss?.Reason is { } known ? $": {known}" : "";
            return Invariant(
                $"Agent {_rank} has had no connection to the NATS server at {Servers} for {OfflineFor.TotalSeconds:0} s{reason}."
            );
        }
    }

    private string Servers => _connection.Opts.Url;

    private static ValueTask Handle(Action handle)
    {
        handle();
        return default;
    }

    private void NoteLoss(bool isExpected)
    {
        _loss ??= new(Stopwatch.GetTimestamp());
        if (!isExpected)
            _logger.LogDisconnected(_rank, Servers);
    }

    // The client tries several times a second, so each reason is told once.
    private void NoteFailedAttempt(string server)
    {
        if (_loss is not { } loss || _errors.Latest is not { } error)
            return;
        loss.Reason = ClientErrors.Reason(error);
        if (loss.Told.Add((server, loss.Reason)))
            _logger.ReconnectFailed(_rank, server, loss.Reason);
    }

    private void NoteOpening()
    {
        if (_loss is not null)
            _logger.LogReconnected(_rank);
        _loss = null;
        _wasRefused = false;
        Opened?.Invoke();
    }

    private void NoteServerError(string error)
    {
        bool isForbidden = error.Contains("Permissions Violation", StringComparison.Ordinal);
        if (isForbidden && error.Contains("torchadmm.", StringComparison.Ordinal))
        {
            Forbidden?.Invoke();
        }
        else if (!_wasRefused && new NatsServerException(error).IsAuthError)
        {
            _wasRefused = true;
            _logger.CredentialsRefused(_rank);
        }
    }

    /// <summary>One spell without a server.</summary>
    private sealed record Loss(long Since)
    {
        /// <summary>Why the latest attempt to reconnect failed.</summary>
        public string? Reason { get; set; }

        public HashSet<(string Server, string Reason)> Told { get; } = [];
    }
}
