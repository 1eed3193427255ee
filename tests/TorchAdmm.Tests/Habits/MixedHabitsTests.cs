using Xunit.Abstractions;

namespace TorchAdmm.Tests;

/// <summary>Loops that are drawn from a seed and mix several habits, under each kind of rule and mode.</summary>
[Trait("Speed", "Slow")]
public sealed class MixedHabitsTests(ITestOutputHelper log) : IDisposable
{
    private const int Sites = 4;
    private const float Bound = 0.4f;

    /// <summary>A single run, scored on 359 rows, is off by about a point and a half by chance.</summary>
    private const double Tolerance = 0.04;

    private static readonly (string Name, bool UsesAdamW, AdmmOptions Options)[] Rules =
    [
        ("catg with AdamW", true, new()),
        ("catg with AdamW and local steps", true, new() { LocalSteps = 4 }),
        ("catg with AdamW, tolerant", true, new() { FaultTolerance = new() { Deadline = TimeSpan.FromSeconds(5) } }),
        ("atg with AdamW", true, new() { Algorithm = Algorithm.Atg }),
        ("catg", false, new() { Compressor = Compressor.TopK(0.05) }),
        (
            "catg, tolerant",
            false,
            new()
            {
                Compressor = Compressor.TopK(0.05),
                FaultTolerance = new() { Deadline = TimeSpan.FromSeconds(5) },
            }
        ),
        ("atg", false, new() { Algorithm = Algorithm.Atg }),
        ("fedavg", true, new() { Algorithm = Algorithm.FedAvg, LocalSteps = 7 }),
    ];

    private readonly Digits _digits = new();

    public static TheoryData<int> Seeds => [.. Enumerable.Range(0, 2 * Rules.Length)];

    public void Dispose() => _digits.Dispose();

    [Theory]
    [MemberData(nameof(Seeds))]
    public void A_loop_ends_near_its_answer_or_with_a_message(int seed)
    {
        var random = new Random(seed);
        var heard = new Heard();
        var (name, usesAdamW, options) = Rules[seed % Rules.Length];
        using var shards = (random.Next(2) == 0 ? Partitioner.ByLabel : Partitioner.Dirichlet(0.5)).Split(_digits.Train, Sites, seed);
        bool clamps = random.Next(2) == 0;
        var plain = new Loop(shards)
        {
            UsesAdamW = usesAdamW,
            Options = options with { Logger = heard },
            Seed = seed,
            AfterStep = clamps ? Clamp : _ => { },
        };
        var loop = WithUnevenSteps(WithBadLosses(plain, random), random);

        using Model ours = loop.OnAgents(),
            allReduce = loop.OnOneMachine(),
            withoutHabits = plain.OnAgents();

        double answer = Math.Min(allReduce.Accuracy(_digits.Test), withoutHabits.Accuracy(_digits.Test));
        bool wasTold = heard.CountOf("while others took") > 0;
        log.WriteLine($"{name}: ours {ours.Accuracy(_digits.Test):F3}, the answer {answer:F3}, told {wasTold}");

        // A message is enough, but synchronous ADMM should stay fairly near even then.
        bool isSynchronousAdmm = options is { Algorithm: not Algorithm.FedAvg, FaultTolerance: null };
        if (!wasTold || isSynchronousAdmm)
            Assert.InRange(ours.Accuracy(_digits.Test), answer - (wasTold ? 2 * Tolerance : Tolerance), 1);
        Assert.All(ours.Weights(), weight => Assert.InRange(Math.Abs(weight), 0, clamps ? Bound : float.MaxValue));
    }

    private static void Clamp(Model model)
    {
        foreach (var parameter in model.parameters())
            parameter.detach().clamp_(-Bound, Bound);
    }

    private static Loop WithUnevenSteps(Loop loop, Random random)
    {
        int[] choices = [0, 0, 1, 5, 25, 100];
        int[] steps = [.. Enumerable.Range(0, Sites).Select(_ => Loop.UsualSteps - choices[random.Next(choices.Length)])];
        bool haveOwnSchedules = random.Next(2) == 0;
        return loop with { StepsOf = site => steps[site], ScheduleOf = site => haveOwnSchedules ? steps[site] : Loop.UsualSteps };
    }

    // A spike is left to optimizers that normalise, since plain descent does not survive one on one machine either.
    private static Loop WithBadLosses(Loop loop, Random random)
    {
        int skipper = random.Next(2 * Sites);
        int spiker = loop.UsesAdamW ? random.Next(2 * Sites) : -1;
        int spike = random.Next(50, 200);
        double Factor(int site, int step) =>
            site == spiker && step == spike ? 1000
            : site == skipper && step % 30 == 7 ? double.NaN
            : 1;
        return loop with { LossFactor = Factor };
    }
}
