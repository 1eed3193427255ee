using System.Runtime.CompilerServices;
using System.Security.Cryptography;
using System.Text;
using System.Text.Json;

namespace TorchAdmm;

/// <summary>
/// The accounts of the sites in this process. Whatever is spent is in its file before it is used, so a crash can lose training but
/// never its cost. Checkpoints hold a copy, and restoring one never gives anything back.
/// </summary>
internal sealed class PrivacyLedger(PrivacyOptions options) : IDisposable
{
    /// <summary>The file is written so many times in a run, each time paying ahead for the steps until the next.</summary>
    private const int Instalments = 100;

    private static readonly SealedFormat Format = new("TADMMDPL", 1, "privacy ledger");
    private static readonly ConditionalWeakTable<torch.nn.Module, PrivacyLedger> OfModel = [];

    private readonly Lock _gate = new();
    private Contents _contents = new([], [], RandomNumberGenerator.GetBytes(32));

    /// <summary>The accounts as the file has them.</summary>
    private Dictionary<int, PrivacyAccount> _paid = [];

    public PrivacyOptions Options => options;

    /// <summary>Null while it is only in memory.</summary>
    public string? Path { get; private set; }

    /// <summary>Random bytes that never leave this process, and stay the same when its run resumes.</summary>
    public byte[] Secret => _contents.Secret;

    public PrivacyAccount this[int agent]
    {
        get
        {
            lock (_gate)
                return _contents.Accounts.GetValueOrDefault(agent) ?? PrivacyAccount.Empty;
        }
    }

    /// <summary>The ledger that pays for a model's gradients in a user's own loop, so that its optimizer can save it.</summary>
    public static PrivacyLedger? Of(torch.nn.Module model) => OfModel.TryGetValue(model, out var ledger) ? ledger : null;

    /// <summary>Saves or restores a model's ledger, if it has one, with the place of its file, which may know of later steps.</summary>
    public static void Persist(torch.nn.Module model, StateArchive archive)
    {
        var ledger = Of(model);
        byte[] copy = archive.Block(ledger?.ToBytes() ?? []);
        string path = Encoding.UTF8.GetString(archive.Block(Encoding.UTF8.GetBytes(ledger?.Path ?? "")));
        if (!archive.Restoring || copy.Length == 0)
            return;

        // It waits for the private gradients that the user has yet to make.
        ledger ??= OfModel.GetValue(model, _ => new(new(Epsilon: 1)));
        ledger.Merge(copy);
        if (ledger.Path is null && File.Exists(path))
            ledger.KeepIn(path);
    }

    /// <summary>Becomes a model's ledger, and takes over what that has been charged before.</summary>
    public void PayFor(torch.nn.Module model)
    {
        if (Of(model) is { } earlier)
        {
            Merge(earlier.ToBytes());
            Path ??= earlier.Path;
        }

        OfModel.AddOrUpdate(model, this);
    }

    /// <summary>Takes in what a file holds, if it exists, and writes there from now on.</summary>
    /// <param name="path">The file.</param>
    /// <param name="startsAfresh">Whether to pass over what it holds.</param>
    public void KeepIn(string path, bool startsAfresh = false)
    {
        if (!startsAfresh && File.Exists(path))
            Format.Read(path, archive => Merge(archive.Block([])));
        Path = System.IO.Path.GetFullPath(path);
        _paid = [];
    }

    public byte[] ToBytes()
    {
        lock (_gate)
            return JsonSerializer.SerializeToUtf8Bytes(_contents);
    }

    /// <summary>
    /// Takes in a copy from a checkpoint or a file. Of two states of this ledger, the one that has spent more holds. What another ledger has
    /// spent comes on top.
    /// </summary>
    public void Merge(byte[] copy)
    {
        var other = JsonSerializer.Deserialize<Contents>(copy)!;
        lock (_gate)
        {
            if (_contents.Accounts.Values.All(account => account.Uses() == 0))
                _contents = _contents with { Secret = other.Secret };
            bool isSame = other.Secret.SequenceEqual(Secret);
            foreach (var (key, answer) in other.Answers)
                _contents.Answers.TryAdd(key, answer);
            foreach (var (agent, account) in other.Accounts)
            {
                if (!isSame)
                    _contents.Accounts[agent] = new([.. account.WithoutPlan().Closed, .. this[agent].WithoutPlan().Closed]);
                else if (account.Uses() > this[agent].Uses())
                    _contents.Accounts[agent] = account;
            }
        }
    }

    /// <summary>Pays for a noisy statistic, and returns it. The same question on the same rows gets the same answer again, at no cost.</summary>
    /// <param name="payers">The agents whose rows it is about.</param>
    /// <param name="expense">What it costs each.</param>
    /// <param name="exact">All that the answer is made from.</param>
    /// <param name="addNoise">Makes the answer.</param>
    public T Pay<T>(IEnumerable<int> payers, Expense expense, object exact, Func<T> addNoise)
    {
        string key = Convert.ToHexString(
            SHA256.HashData(
                JsonSerializer.SerializeToUtf8Bytes(
                    new
                    {
                        payers,
                        expense.Purpose,
                        exact,
                    }
                )
            )
        );
        lock (_gate)
        {
            if (!_contents.Answers.TryGetValue(key, out var answer))
            {
                foreach (int agent in payers)
                    Change(agent, account => account.With(expense, options.BudgetOf(agent)));
                answer = JsonSerializer.SerializeToElement(addNoise());
                _contents.Answers[key] = answer;
                Save(paysAhead: false);
            }

            return answer.Deserialize<T>()!;
        }
    }

    /// <inheritdoc cref="PrivacyAccount.Planned"/>
    public StepPlan Plan(int agent, double sampleRate, int length, int stepsDone) =>
        Change(agent, account => account.Planned(new(options.BudgetOf(agent), sampleRate, length), stepsDone)).Plan!;

    /// <summary>For a run that starts from its first round, whatever an earlier one had planned.</summary>
    public void DropPlan(int agent) => Change(agent, account => account.WithoutPlan());

    /// <summary>Pays for one step of an agent's plan.</summary>
    /// <exception cref="BudgetSpentException">The plan has none left.</exception>
    public void TakeStep(int agent)
    {
        lock (_gate)
        {
            var account = Change(agent, account =>
                account.StepsLeft() > 0
                    ? account with
                    {
                        Taken = account.Taken + 1,
                    }
                    : throw new BudgetSpentException($"All {account.Taken:N0} steps that the budget allows have been taken")
            );
            bool isPaid = _paid.GetValueOrDefault(agent) is { } paid && paid.Plan == account.Plan && paid.Uses() >= account.Uses();
            if (!isPaid)
                Save(paysAhead: true);
        }
    }

    public PrivacyReport Report(int agent) => this[agent].Report(agent, options.BudgetOf(agent));

    /// <summary>Takes back the steps that were paid ahead and not taken.</summary>
    public void Dispose()
    {
        lock (_gate)
        {
            try
            {
                if (_paid.Count > 0)
                    Save(paysAhead: false);
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException)
            {
                // The file then counts a few steps too many, which is safe.
            }
        }
    }

    private static PrivacyAccount PaidAhead(PrivacyAccount account) =>
        account with
        {
            Taken = account.Taken + Math.Min(account.StepsLeft(), (account.Plan?.Steps ?? 0) / Instalments),
        };

    private PrivacyAccount Change(int agent, Func<PrivacyAccount, PrivacyAccount> change)
    {
        lock (_gate)
        {
            try
            {
                _contents.Accounts[agent] = change(this[agent]);
                return this[agent];
            }
            catch (BudgetSpentException spent)
            {
                string ledger = Path is null ? "" : $", according to {Path}";
                string remedy = Path is null ? "" : " For other rows, use another folder or ledger.";
                throw new BudgetSpentException($"{spent.Message}{ledger}. To train more on these rows, accept a higher ε.{remedy}");
            }
        }
    }

    private void Save(bool paysAhead)
    {
        if (Path is null)
            return;
        var paid = _contents.Accounts.ToDictionary(entry => entry.Key, entry => paysAhead ? PaidAhead(entry.Value) : entry.Value);
        Format.Write(Path, archive => archive.Block(JsonSerializer.SerializeToUtf8Bytes(_contents with { Accounts = paid })));
        _paid = paid;
    }

    /// <param name="Accounts">By rank.</param>
    /// <param name="Answers">The noisy statistics that were paid for, by a hash of what they were made from.</param>
    /// <param name="Secret">See <see cref="PrivacyLedger.Secret"/>.</param>
    private sealed record Contents(Dictionary<int, PrivacyAccount> Accounts, Dictionary<string, JsonElement> Answers, byte[] Secret);
}
