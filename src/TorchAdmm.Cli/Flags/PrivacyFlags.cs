using System.CommandLine;

namespace TorchAdmm.Cli;

/// <summary>A site's budget of differential privacy.</summary>
internal sealed class PrivacyFlags : FlagSet
{
    private readonly Option<string[]> _epsilon;
    private readonly Option<double?> _delta;
    private readonly Option<double?> _clip;

    public PrivacyFlags(Command command)
        : base(command)
    {
        _epsilon = List(
            "--epsilon",
            "X",
            "Train with differential privacy: this site's budget for all that it sends, such as 3. In a simulation, one for all or one for each agent."
        );
        _delta = Number("--delta", "The chance that this guarantee may fail. Keep it well below 1 / rows. [1e-6]");
        _clip = Number("--clip", "Under --epsilon, the longest that one row's gradient may be. [1]");
    }

    /// <summary>Null without privacy.</summary>
    public PrivacyOptions? Options(ParseResult given, bool isSimulation)
    {
        double[] epsilons = [.. (given.GetValue(_epsilon) ?? []).Select(text => Values.Number(text, _epsilon.Name))];
        if (epsilons.Length == 0)
        {
            bool asksForPrivacy = given.GetResult(_epsilon) is not null || (given.GetValue(_delta) ?? given.GetValue(_clip)) is not null;
            return asksForPrivacy ? throw new ArgumentException("Privacy needs a budget. Add one such as --epsilon 3.") : null;
        }

        if (epsilons.Length > 1 && !isSimulation)
            throw new ArgumentException("Each site chooses its own ε. Give --epsilon one number, with a point for decimals.");
        var usual = new PrivacyOptions(epsilons[0]);
        return usual with
        {
            Delta = given.GetValue(_delta) ?? usual.Delta,
            ClipNorm = given.GetValue(_clip) ?? usual.ClipNorm,
            EpsilonByAgent = epsilons.Length > 1 ? epsilons : null,
        };
    }
}
